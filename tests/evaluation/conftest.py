import importlib
from typing import NamedTuple

import pytest
from PIL import Image

from torchfruc.cli import main
from torchfruc.evaluation import moving_scene


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def scene():
    return moving_scene(12, 72, 96)


@pytest.fixture
def command(capfd):
    """Run a torchfruc command line."""

    def run(line):
        return Outcome(main(line.split()), *capfd.readouterr())

    return run


@pytest.fixture
def error_of(command, tmp_path):
    """Run a command that must fail in one line and change no file. Gives that line."""

    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def run(line):
        before = files()
        status, out, err = command(line)
        assert status != 0 and not out
        assert err.startswith("torchfruc: error: ") and err.count("\n") == 1, err
        assert files() == before
        return err

    return run


@pytest.fixture
def write_y4m(tmp_path):
    """Write (T, 1, H, W) luma as a 4:2:0 Y4M file with neutral chroma, or raw for a .yuv name."""

    def write(name, luma, bits=8):
        height, width = luma.shape[2:]
        chroma = (1 << bits - 1).to_bytes(luma.itemsize, "little") * (height * width // 2)
        frames = [frame.numpy().tobytes() + chroma for frame in luma]
        if name.endswith(".y4m"):
            layout = "420jpeg" if bits == 8 else f"420p{bits}"
            header = f"YUV4MPEG2 W{width} H{height} F30:1 Ip C{layout}\n".encode()
            frames = [header, *(b"FRAME\n" + frame for frame in frames)]
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(b"".join(frames))
        return name

    return write


@pytest.fixture
def write_images(tmp_path):
    """Write (3, H, W) frames into a folder, by default as a Vimeo90K triplet."""

    def write(folder, frames, names=("im1", "im2", "im3")):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        for name, frame in zip(names, frames, strict=True):
            Image.fromarray(frame.permute(1, 2, 0).numpy()).save(tmp_path / folder / f"{name}.png")

    return write


@pytest.fixture
def benchmarks(request, monkeypatch):
    """Import a module of the benchmarks folder."""
    monkeypatch.syspath_prepend(request.config.rootpath / "benchmarks")
    return importlib.import_module
