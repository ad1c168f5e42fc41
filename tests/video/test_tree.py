import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from footage import make, outputs, video

import torchfruc
from torchfruc.video import VideoError


def test_one_bad_file_stops_nothing_and_a_rerun_does_only_what_is_left(cli):
    os.makedirs("in/deep/er")
    for name in ("a.mp4", "a.avi", "deep/b.MKV", "deep/er/c.avi", "poster.png"):
        make(f"in/{name}", frames=1 if "png" in name else 6)
    for name in ("bad.mp4", "notes.txt", ".hidden.mp4"):
        Path("in", name).write_text("not a video")
    os.symlink("..", "in/deep/loop")

    status, messages = cli("in", "out")
    assert status == 1
    assert messages.endswith(f"4 converted, 0 already done, 1 failed\n  {Path('in/bad.mp4')}\n")
    assert outputs("out") == ["a.avi.mp4", "a.mp4", "deep/b.MKV", "deep/er/c.mp4"]
    assert {video(f"out/{name}")["nb_read_frames"] for name in outputs("out")} == {"12"}

    make("in/bad.mp4")
    written = os.stat("out/a.mp4").st_mtime_ns
    status, messages = cli("in", "out")
    assert status == 0 and "1 converted, 4 already done, 0 failed" in messages
    assert os.stat("out/a.mp4").st_mtime_ns == written
    assert "5 converted" in cli("in", "out", "--overwrite").messages


def test_image_folders_in_a_tree_and_one_format_for_all(convert):
    os.makedirs("in/take.1")
    make("in/take.1/%d.png", frames=2)
    make("in/clip.mp4", frames=1)
    convert("in", "own")
    assert outputs("own") == ["clip.mp4", *(f"take.1/00000{i}.png" for i in range(1, 5))]
    convert("in", "mkv", "--format mkv --input-fps 10")
    assert outputs("mkv") == ["clip.mkv", "take.1.mkv"]


def test_an_output_inside_the_tree_is_not_read_again(convert, refused):
    os.mkdir("in")
    make("in/a.mp4")
    convert("in", "in/out")
    assert "0 converted, 1 already done" in convert("in", "in/out")
    assert "the input" in refused("in", "in", "--overwrite")
    assert "must be a folder" in refused("in", "out.mp4")
    assert "nope" in refused("in", "out", "--method nope")


def test_python_does_the_same_and_its_error_has_the_result():
    os.makedirs("in/run")
    make("in/run/a.mp4")
    result = torchfruc.convert("in", "out", factor=2, method="blend", format=".MKV")
    assert list(result.converted) == [Path("in/run/a.mp4")] and result.frames == 12
    assert outputs("out") == ["run/a.mkv"]

    Path("in/a\nb.mp4").write_text("not a video")
    os.symlink("../other_disk/validation", "in/validation")
    with pytest.raises(VideoError, match=r"(?s)2 failed.*a\\nb.mp4: .*validation: the link") as got:
        torchfruc.convert("in", "out", factor=2, method="blend", format="mkv")
    result = pickle.loads(pickle.dumps(got.value)).result
    assert result.already_done == [Path("in/run/a.mp4")]
    assert list(result.failed) == [Path("in/a\nb.mp4"), Path("in/validation")]


def test_a_lossless_video_that_must_change_its_format_stays_lossless(convert):
    os.mkdir("in")
    make("in/a.avi", "-c:v ffvhuff")
    convert("in", "out")
    assert video("out/a.mkv")["codec_name"] == "ffv1"


def test_a_video_beside_its_thumbnails_is_not_ignored(cli, refused):
    os.makedirs("in/day")
    make("in/day/thumbnail%d.png", frames=2)
    make("in/day/film.mp4")
    assert "both 2 images and the video film.mp4" in refused("in/day", "out")
    status, messages = cli("in", "out")
    assert status == 1 and "both 2 images" in messages and outputs("out") == ["day/film.mp4"]


def test_torchrun_ranks_share_the_files_and_outlive_a_failure():
    os.mkdir("in")
    Path("in/0.mp4").write_text("not a video")
    make("in/1.mp4", frames=300)
    for name in ("2", "3"):
        make(f"in/{name}.mp4")
    launch = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1"
    with socket.create_server(("127.0.0.1", 0)) as free:
        launch += f" --master-port {free.getsockname()[1]}"
    arguments = "-m torchfruc convert in out --factor 2 --method blend"
    done = subprocess.run(
        [sys.executable, *launch.split(), *arguments.split()],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"},
        capture_output=True,
        text=True,
    )
    assert done.returncode != 0
    assert outputs("out") == ["1.mp4", "2.mp4", "3.mp4"]
    assert done.stderr.count("frames/s") == 3
    assert "1 converted, 0 already done, 1 failed" in done.stderr
    assert "2 converted, 0 already done, 0 failed" in done.stderr
