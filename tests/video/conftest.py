import os
import shutil
from typing import NamedTuple

import pytest

from torchfruc.cli import main


class Run(NamedTuple):
    status: int
    messages: str


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Run each test in an empty folder, with FFmpeg's programs to make and check its files."""
    if not (shutil.which("ffmpeg") and shutil.which("ffprobe")):
        pytest.skip("needs ffmpeg and ffprobe")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capfd):
    """Run `torchfruc convert`, by default with --method blend --factor 2."""

    def run(source, destination, options=""):
        defaults = ["--method", "blend"] + ([] if "--fps" in options else ["--factor", "2"])
        status = main(["convert", *defaults, *options.split(), "--", source, destination])
        out, err = capfd.readouterr()
        assert not out
        return Run(status, err)

    return run


@pytest.fixture
def convert(cli):
    """Convert, expecting success. Gives what was printed."""

    def run(*arguments):
        status, messages = cli(*arguments)
        assert status == 0, messages
        return messages

    return run


@pytest.fixture
def refused(cli):
    """Convert, expecting an error of one line and no new file. Gives that line."""

    def run(*arguments):
        before = sorted(os.listdir())
        status, messages = cli(*arguments)
        assert status != 0
        assert messages.startswith("torchfruc: error: ") and messages.count("\n") == 1, messages
        assert sorted(os.listdir()) == before
        return messages

    return run
