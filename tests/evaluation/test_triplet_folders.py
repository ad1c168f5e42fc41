import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torchvision.transforms import v2

import torchfruc
from torchfruc.datasets import TripletDataset
from torchfruc.evaluation import evaluate, mean_absolute_error, psnr, ssim


def expected(frames):
    middle = torchfruc.interpolate(frames[0], frames[2])
    return tuple(metric(middle, frames[1]).item() for metric in (psnr, ssim, mean_absolute_error))


def scores(folder, **options):
    (clip,) = evaluate(folder, **options).clips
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


def test_a_dataset_of_floats_is_scored_without_rounding(scene, write_images):
    write_images("set/one", scene[:3])
    dataset = TripletDataset("set", transform=v2.ToDtype(torch.float32, scale=True))
    assert scores(dataset)["one"] == pytest.approx(expected(scene[:3] / 255), rel=1e-4)
    assert scores(dataset)["one"].psnr != pytest.approx(scores("set")["one"].psnr, abs=0.005)


def test_a_subclass_is_scored_on_its_own_samples(scene, write_images):
    class Cropped(TripletDataset):
        def __getitem__(self, index):
            return [frame[:, :40] for frame in super().__getitem__(index)]

    write_images("set/one", scene[:3])
    assert scores(Cropped("set")) == {"0": expected(scene[:3, :, :40])}


def test_images_beside_the_triplets_are_named(scene, write_images):
    write_images("set/one", scene[:3])
    write_images("set/frames", scene[:4], "0123")
    assert "not a triplet: frames." in str(evaluate("set", "blend"))


def test_videos_beside_the_triplets_are_never_passed_over(scene, write_images, write_y4m, error_of):
    write_images("set/one", scene[:3])
    write_y4m("set/clip.y4m", scene[:3, :1])
    assert "both triplets and videos" in error_of("eval set")
    Path("set/tri_testlist.txt").write_text("one")
    assert scores("set") == {"one": expected(scene[:3])}


def test_broken_triplets_are_named(scene, write_images, error_of):
    write_images("gap", scene[:2], ["im1", "im3"])
    assert "im2.png: missing" in error_of("eval gap")
    write_images("sizes", [scene[0], scene[1], scene[2, :, :40]])
    assert "im3.png is 96x40" in error_of("eval sizes")
    write_images("cut", scene[:3])
    assert "do not apply" in error_of("eval cut --factor 4")
    assert "do not apply" in error_of("eval cut --protocol paper")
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


def test_septuplets_give_their_fourth_frame_from_the_odd_ones(scene, write_images):
    write_images("set/sequences/00001/0266", scene[:7], [f"im{n}" for n in range(1, 8)])
    write_images("set/sequences/00001/0268", scene[1:8], [f"im{n}" for n in range(1, 8)])
    Path("set/sep_testlist.txt").write_text("00001/0266\n")
    wide = psnr(torchfruc.upconvert(scene[:7:2], scene_cuts=False)[3], scene[3]).item()
    assert {name: score.psnr for name, score in scores("set").items()} == {"00001/0266": wide}
    assert scores("set", pairs_only=True) == {"00001/0266": expected(scene[2:5])}
    assert scores(TripletDataset("set")) == scores("set")
    assert wide != expected(scene[2:5])[0]
    assert list(scores("set/sequences")) == ["00001/0266", "00001/0268"]


def test_the_vimeo_test_archive_divides_its_triplets(scene, write_images):
    write_images("outer/set/input/00001/0389", scene[:3:2], ["im1", "im3"])
    write_images("outer/set/target/00001/0389", scene[1:2], ["im2"])
    Path("outer/set/tri_testlist.txt").write_text("00001/0389")
    for source in ("outer", "outer/set", "outer/set/tri_testlist.txt"):
        assert scores(source) == {"00001/0389": expected(scene[:3])}


def test_both_ucf101_layouts(scene, write_images, error_of):
    names = ["frame_00", "frame_01_gt", "frame_02", "frame_01_ours"]
    write_images("three/1", scene[:4], names)
    assert scores("three") == {"1": expected(scene[:3])}
    write_images("five/0", scene[[0, 2, 4, 6, 3]], [f"frame{n}" for n in "0123t"])
    assert scores("five", pairs_only=True) == {"0": expected(scene[2:5])}
    write_images("three/11", scene[:3:2], names[::2])
    assert "frame_01_gt.png: missing" in error_of("eval three")


@pytest.mark.parametrize(
    ("lists", "images"), [(".", "test"), ("eval_modes", "."), (".", "data/SNU-FILM/test")]
)
def test_snu_film_has_a_row_for_each_level(scene, write_images, error_of, lists, images):
    write_images(f"snu/{images}/GOPRO_test/a b", scene[:9], [f"{n:03}" for n in range(9)])
    Path("snu", lists).mkdir(exist_ok=True)
    gaps = {"easy": 1, "medium": 2, "hard": 3, "extreme": 4}
    for level, gap in gaps.items():
        paths = [f"data/SNU-FILM/test/GOPRO_test/a b/{n:03}.png" for n in (4 - gap, 4, 4 + gap)]
        Path("snu", lists, f"test-{level}.txt").write_text(" ".join(paths) + "\n")
    assert {clip.name: clip.scores["quality"] for clip in evaluate("snu").clips} == {
        f"snu/{level}": [expected(scene[4 - gap :: gap])] for level, gap in gaps.items()
    }
    transformed = evaluate(TripletDataset("snu", transform=v2.Identity()))
    assert [clip.scores for clip in transformed.clips] == [c.scores for c in evaluate("snu").clips]
    assert scores(f"snu/{lists}/test-hard.txt") == {"a b/004.png": expected(scene[1::3])}
    Path(f"snu/{images}/GOPRO_test/a b/008.png").unlink()
    assert "test-extreme.txt, line 1" in error_of("eval snu")


def test_middlebury_archives_in_folders_of_their_own(scene, write_images):
    for name in ("Urban", "Army"):
        write_images(f"set/twoframes/other-data/{name}", scene[:3:2], ["frame10", "frame11"])
    write_images("set/other-gt-interp/other-gt-interp/Urban", scene[1:2], ["frame10i11"])
    assert scores("set/twoframes/other-data") == {"Urban": expected(scene[:3])}
    assert "frame10i11.png: twoframes/other-data/Army" in str(evaluate("set", "blend"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_lists_with_any_line_ends_and_letter_case(scene, write_images, encoding):
    write_images("set/Sequences/Café/one", scene[:3], ["IM1", "Im2", "im3"])
    write_images("set/Sequences/Café/two", scene[3:6])
    Path("set/Sequences/Café/one/im3.png").rename("set/Sequences/Café/one/im3.PNG")
    Path("set/TRI_TestList.TXT").write_bytes("CAFÉ\\One \r\n\r\n".encode(encoding))
    assert scores("set") == {"CAFÉ/One": expected(scene[:3])}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xef\xbb\xbf\r\n", "the list is empty"),
        (b"one\ncaf\xe9\n", "save the list as UTF-8"),
        ("one\n".encode("utf-16"), "save the list as UTF-8"),
        ("one\n".encode("utf-16-le"), "save the list as UTF-8"),
        (b"one/im1.png one/im2.png one/im3.png 0.25\n", "three images and nothing else"),
        (b"one/im1.png one/im3.png one/im2.png\n", "The order must be"),
        (b"one\ntwo\n", "missing from its triplet (tri_testlist.txt, line 2)"),
        (b"one/im1.png one/im2.png\n", "line 1: expected a folder or three images"),
    ],
)
def test_broken_lists_name_the_cause(scene, write_images, error_of, content, message):
    write_images("one", scene[:3])
    Path("tri_testlist.txt").write_bytes(content)
    assert message in error_of("eval tri_testlist.txt")
