import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import torchfruc
from torchfruc.evaluation import evaluate, mean_absolute_error, psnr, ssim
from torchfruc.evaluation.images import read_image


def expected(frames):
    middle = torchfruc.interpolate(frames[0], frames[2])
    return tuple(metric(middle, frames[1]).item() for metric in (psnr, ssim, mean_absolute_error))


def scores(folder):
    (clip,) = evaluate(folder).clips
    return dict(zip(clip.frames, clip.scores["quality"], strict=True))


def test_vimeo_folders_of_any_size_are_scored_in_rgb(scene, write_images):
    first, second = scene[:3], scene[3:6, :, :50]
    write_images("set/sequences/00001/0001", first)
    write_images("set/sequences/00002/0007", second)
    assert scores("set/sequences") == {
        "00001/0001": expected(first),
        "00002/0007": expected(second),
    }
    assert scores("set/sequences/00001/0001") == {"0001": expected(first)}
    Path("set/tri_testlist.txt").write_text("00002/0007\r\n\r\n")
    assert scores("set") == {"00002/0007": expected(second)}


@pytest.mark.parametrize("truth", ["other-data", "other-gt-interp"])
def test_middlebury_folders(scene, write_images, truth):
    write_images("set/other-data/Urban", scene[:3:2], ["frame10", "frame11"])
    write_images(f"set/{truth}/Urban", scene[1:2], ["frame10i11"])
    assert scores("set") == {"other-data/Urban": expected(scene[:3])}
    assert scores("set/other-data") == {"Urban": expected(scene[:3])}


def test_sixteen_bit_grey_is_scaled_not_clipped():
    Image.fromarray(np.array([[0, 257 * 100, 65535]], np.uint16)).save("deep.png")
    assert read_image(Path("deep.png")).tolist() == [[[0, 100, 255]]] * 3


def test_broken_triplets_are_named(scene, write_images, error_of):
    write_images("gap", scene[:2], ["im1", "im3"])
    assert "im2.png: missing" in error_of("eval gap")
    write_images("sizes", [scene[0], scene[1], scene[2, :, :40]])
    assert "im3.png is 96x40" in error_of("eval sizes")
    write_images("cut", scene[:3])
    assert "do not apply" in error_of("eval cut --factor 4")
    Path("cut/im2.png").write_bytes(Path("cut/im2.png").read_bytes()[:500])
    assert "im2.png: cannot read" in error_of("eval cut")


def test_triplets_and_the_demo_need_no_video_extra(scene, write_images):
    write_images("one", scene[:3])
    script = (
        "import sys; sys.modules['av'] = sys.modules['tqdm'] = None\n"
        "from torchfruc.cli import main\n"
        "sys.exit(main(['eval', 'one']) or main(['demo']))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "mean absolute error" in done.stdout and f"{expected(scene[:3])[0]:.2f}" in done.stdout
    assert Path("demo/comparison.png").exists()
