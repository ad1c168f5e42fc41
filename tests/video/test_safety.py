import os
import signal
import struct
import subprocess
import sys
import threading
import time
import tracemalloc
from pathlib import Path

import pytest
from footage import COMMAND, default_signals, make, video
from PIL import Image

import torchfruc
from torchfruc._utils.destinations import staged
from torchfruc.rate.stream import FILE_PAIRS
from torchfruc.video.background import read_ahead, write_behind

resource = pytest.importorskip("resource")


def test_nothing_is_overwritten_unasked(convert, refused):
    source = Path(make("in.mp4")).read_bytes()
    Path("out.mp4").write_text("earlier")
    assert "--overwrite" in refused("in.mp4", "out.mp4")
    os.symlink("in.mp4", "soft.mp4")
    os.link("in.mp4", "hard.mp4")
    for alias in ("in.mp4", "./in.mp4", "soft.mp4", "hard.mp4"):
        assert "is the input" in refused("in.mp4", alias, "--overwrite")
    assert "holds the input" in refused("in.mp4", ".", "--overwrite")
    Path("cut.y4m").write_bytes(Path(make("cut.y4m")).read_bytes()[:-9])
    refused("cut.y4m", "out.mp4", "--overwrite")
    assert (Path("in.mp4").read_bytes(), Path("out.mp4").read_text()) == (source, "earlier")
    convert("in.mp4", "out.mp4", "--overwrite")
    assert video("out.mp4")["nb_read_frames"] == "12"


def test_overwriting_a_folder_replaces_only_frames(convert, refused):
    convert(make("in.mp4"), "out", "--factor 3")
    assert "--overwrite" in refused("in.mp4", "out")
    convert("in.mp4", "out", "--overwrite")
    Path("out/thesis.tex").write_text("years of work")
    assert "other files" in refused("in.mp4", "out", "--overwrite")
    assert len(os.listdir("out")) == 13 and sorted(os.listdir()) == ["in.mp4", "out"]


@pytest.mark.parametrize("names", ["20240101 20240102", "000001 000003", "000000 000001"])
def test_photos_with_numbers_are_not_taken_for_an_earlier_output(refused, names):
    os.mkdir("photos")
    for name in names.split():
        Path("photos", f"{name}.png").write_text("a photo")
    assert "other files" in refused(make("in.mp4"), "photos", "--overwrite")
    assert len(os.listdir("photos")) == 2


def mode(name):
    return os.stat(name).st_mode & 0o777


@pytest.mark.parametrize("kept", [0o600, 0o640, 0o666])
def test_a_replaced_file_keeps_its_permissions_and_is_private_meanwhile(kept):
    Path("out").write_text("earlier")
    os.chmod("out", kept)
    os.utime("out", (0, 0))
    with staged(Path("out"), folder=False, overwrite=True) as temporary:
        assert mode(temporary) == 0o600
    assert mode("out") == kept and os.stat("out").st_mtime > 0


def test_a_replaced_folder_keeps_its_permissions_and_those_of_its_frames(convert):
    os.mkdir("out", 0o700)
    convert(make("in.mp4", frames=1), "out")
    assert mode("out") == 0o700
    for frame in Path("out").iterdir():
        frame.chmod(0o600)
    convert("in.mp4", "out", "--overwrite --factor 3")
    assert (mode("out"), mode("out/000003.png")) == (0o700, 0o600)


def test_a_failure_leaves_no_new_folder(refused):
    Path("cut.y4m").write_bytes(Path(make("cut.y4m")).read_bytes()[:-9])
    assert "incomplete" in refused("cut.y4m", "new/deeper/out.mp4")


def test_links_that_lead_nowhere_are_named(refused):
    os.symlink("loop.mp4", "loop.mp4")
    assert "loop.mp4: the link leads back" in refused(make("in.mp4"), "loop.mp4", "--overwrite")
    assert "loop.mp4/out.mp4: " in refused("in.mp4", "loop.mp4/out.mp4")
    assert "loop.mp4: the link to loop.mp4 cannot" in refused("loop.mp4", "out.mp4")


@pytest.mark.parametrize("name", ["big.png", "big.jpg", "big.y4m"])
def test_a_sound_file_past_the_limit_is_not_called_corrupt(refused, name):
    if name == "big.y4m":
        Path(name).write_text("YUV4MPEG2 W9001 H8000 F25:1 Cmono\nFRAME\n")
        os.truncate(name, os.path.getsize(name) + 9001 * 8000)
    else:
        Image.new("1", (9001, 8000)).save(name)
    assert "9001x8000 frame is past the limit" in refused(name, "out/")


def test_an_output_that_appears_meanwhile_is_kept():
    with pytest.raises(FileExistsError), staged(Path("out"), folder=False, overwrite=False):
        Path("out").write_text("theirs")
    assert os.listdir() == ["out"] and Path("out").read_text() == "theirs"


@pytest.mark.parametrize("output", ["out.mp4", "out.mkv", "out.y4m", "out.gif", "out.webp", "out"])
def test_a_full_disk(refused, convert, output, monkeypatch):
    convert(make("in.mp4", size="128x96"), "warm.y4m")  # kernels are cached before the limit is set
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        message = refused("in.mp4", output)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"{output}: cannot write" in message


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGHUP, signal.SIGKILL])
def test_a_killed_run_leaves_the_input_and_the_earlier_output_whole(stop):
    source = Path(make("in.mp4", frames=200, size="16x16")).read_bytes()
    Path("out.y4m").write_text("earlier")
    arguments = "in.mp4 out.y4m --factor 1000 --slow-motion --method blend --overwrite"
    with subprocess.Popen(
        [*COMMAND, *arguments.split()],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=default_signals,
    ) as process:
        while not any(part.stat().st_size for part in Path().glob(".out.y4m.*.part")):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(stop)
        assert "Traceback" not in process.stderr.read()
    assert (Path("in.mp4").read_bytes(), Path("out.y4m").read_text()) == (source, "earlier")
    if stop != signal.SIGKILL:
        assert process.returncode == 128 + stop
        assert sorted(os.listdir()) == ["in.mp4", "out.y4m"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on memory")
@pytest.mark.parametrize(
    ("name", "header", "reason"),
    [
        ("wide.y4m", b"YUV4MPEG2 W20000 H16 F25:1 C420\nFRAME\n", "20000"),
        ("large.y4m", b"YUV4MPEG2 W16000 H16000 F25:1 C444p16\nFRAME\n", "16000"),
        ("absurd.y4m", b"YUV4MPEG2 W999999 H999999 F25:1 C420\nFRAME\n", "999999"),
        ("fast.y4m", b"YUV4MPEG2 W2 H2 F1000000:1 Cmono\nFRAME\n", "limit"),
        ("slow.y4m", b"YUV4MPEG2 W2 H2 F1:1000000 Cmono\nFRAME\n", "limit"),
        ("large.gif", b"GIF89a" + struct.pack("<2H3x", 16000, 16000) + b",", "16000"),
        ("raw_16000x16000.yuv", b"", "16000"),
    ],
)
def test_a_header_past_the_limits_is_refused_under_a_memory_cap(name, header, reason):
    Path(name).write_bytes(header + b"\0\0\0;")
    done = subprocess.run(
        [*COMMAND, name, "out.mp4", "--fps", "60"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**28, 2**28)),
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and done.stderr.count("\n") == 1
    assert reason in done.stderr.split(name)[1]


def test_memory_does_not_grow_with_length():
    def peak(frames):
        make("in.mkv", "-c:v ffv1", frames=frames, size="128x128")
        tracemalloc.start()
        torchfruc.convert("in.mkv", "out.y4m", factor=2, method="repeat", overwrite=True)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    full = 5 * FILE_PAIRS  # frames enough to fill all that is read ahead
    peak(full)  # loads the code, and fills the pool of memory that the kernels use again
    assert peak(10 * full) < peak(full) + 20 * 128 * 128 * 1.5  # the queues may be fuller, no more


def test_the_queues_overlap_and_are_bounded():
    read, lags, threads = [], [], set()

    def source():
        for item in range(200):
            read.append(item)
            threads.add(threading.get_ident())
            yield item

    def write(item):
        time.sleep(0.0005)
        lags.append(len(read) - item)
        threads.add(threading.get_ident())

    write_behind(read_ahead(source()), write)
    assert len(lags) == 200 and 1 < max(lags) <= 12
    assert len(threads - {threading.get_ident()}) == 2
