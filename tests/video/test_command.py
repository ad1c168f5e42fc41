import inspect
import io
import pickle
import re
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import pytest
from footage import make, video

import torchfruc
from torchfruc.cli import main


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_help_has_examples_and_loads_nothing_heavy():
    done = run_python(
        "import sys; from torchfruc.cli import main; main(['convert', '--help']); "
        "assert not {'torch', 'av', 'numpy', 'numba'} & set(sys.modules)"
    )
    assert done.returncode == 0 and "torchfruc convert in.mp4 out.mp4 --factor 2" in done.stdout


def test_help_names_every_method(capsys):
    assert main(["convert", "--help"]) == 0
    text = capsys.readouterr().out
    assert all(method in text for method in torchfruc.list_methods())


def test_a_missing_extra_is_one_line():
    done = run_python(
        "import sys; sys.modules['av'] = None; from torchfruc.cli import main; "
        "sys.exit(main(['convert', 'a.mp4', 'b.mp4', '--factor', '2']))"
    )
    assert done.returncode == 1
    assert done.stderr.count("\n") == 1 and "torchfruc[video]" in done.stderr


@pytest.mark.parametrize(
    ("output", "options", "clue"),
    [
        ("out.mp4", "--factor 0", "factor"),
        ("out.mp4", "--factor two", "two"),
        ("out.mp4", "--factor 1/0", "1/0"),
        ("out.mp4", "--fps nan", "nan"),
        ("out.mp4", "--fps 1,000", "thousands or decimals"),
        ("out.webp", "--encoder-option crf=9", "no option crf"),
        ("out.mp4", "--encoder-option pix_fmt=rgba", "yuv420p"),
        ("out.mp4", "--fps 99999", "10000"),
        ("out.mp4", "--fps 60 --factor 2", "not allowed"),
        ("out.mkv", "--fps 2000", "--slow-motion"),
        ("out.gif", "--fps 120", "--fps 50 or less"),
        ("out.mp4", "--method magic", "paper"),
        ("out.mp4", "--device abacus", "abacus"),
        ("out.mp4", "--device cuda:99", "cuda:99"),
        ("out.mp4", "--cut-threshold 7", "threshold"),
        ("out.mp4", "--codec aac", "--codec"),
        ("out.webm", "--codec h264", "webm"),
        ("out", "--codec mjpeg", "png"),
        ("out.mp4", "--quality 99", "--quality"),
        ("out.gif", "--quality 20", "--quality"),
        ("out.mp4", "--quality 20 --lossless", "exclude"),
        ("out.mp4", "--encoder-option preset", "KEY=VALUE"),
        ("out.mp4", "--encoder-option colour=red", "no option colour"),
        ("out.mp4", "--encoder-option crf=low", "libx264"),
        ("out.mp4", "--format mkv", "--format"),
        ("out.mp4", "--input-fps 30", "states 10 fps"),
        ("out.mp4", "--missing-frames guess", "interpolate"),
        ("out.doc", "", ".mp4"),
        ("in.mp4/out.mp4", "", "in.mp4"),
    ],
)
def test_a_mistake_is_one_line(refused, output, options, clue):
    assert clue in refused(make("in.mp4"), output, options)


def test_progress_shows_only_on_a_terminal(convert, monkeypatch):
    assert convert(make("in.mp4"), "a.mp4").count("\n") == 1
    assert convert("in.mp4", "b.mp4", "--quiet") == ""
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    convert("in.mp4", "c.mp4")
    assert "0/12" in terminal.getvalue()


def test_the_python_function(tmp_path):
    output = tmp_path / "new" / "out.mp4"
    result = torchfruc.convert(make("in.mp4"), output, fps=25, method=torchfruc.get_method("blend"))
    assert (result.source_frames, result.frames, result.fps) == (6, 15, Fraction(25))
    assert video(output)["nb_read_frames"] == "15"
    with pytest.raises(FileExistsError):
        torchfruc.convert("in.mp4", output, factor=2)
    with pytest.raises(ValueError, match="either"):
        torchfruc.convert("in.mp4", "other.mp4")


@pytest.mark.parametrize(
    ("options", "rate"),
    [
        ("--factor 2x", 20),
        ("--factor X2,5", 25),
        ("--fps 60FPS --codec H.264", 60),
        ("--fps 59,94 --codec x265 --quality 20,5", 59.94),
        ("--fps 23,976 --method Blend --device CPU", 23.976),
    ],
)
def test_values_as_people_type_them(convert, options, rate):
    assert f"10 -> {rate} fps" in convert(make("in.mp4"), "OUT.MP4", options)


def test_python_takes_the_commands_spellings():
    typed = {"fps": "59,94 FPS", "method": "Blend", "device": "CPU", "codec": "H.265"}
    assert torchfruc.convert(make("in.mp4"), "a.mp4", **typed).fps == Fraction(60000, 1001)
    assert video("a.mp4")["codec_name"] == "hevc"
    assert torchfruc.convert("in.mp4", "b.y4m", factor="2x", method="blend").frames == 12


def test_the_python_function_shows_its_arguments_and_goes_to_a_process_pool():
    assert "lossless" in inspect.signature(torchfruc.convert).parameters
    assert pickle.loads(pickle.dumps(torchfruc.convert)) is torchfruc.convert


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("a\nb", r"a\nb"),
        ("\x1b[31m\x9b", r"\x1b[31m\x9b"),
        ("caf\udce9", r"caf\udce9"),  # Latin-1
        ("4pm\u202e", r"4pm\u202e"),
        ("été\u3000動画", "été\u3000動画"),
    ],
)
def test_names_stay_text(convert, refused, name, shown):
    assert f"{shown}.mp4: no such file" in refused(f"{name}.mp4", "out.mp4")
    Path(make("in.mp4", inputs="-f lavfi -i sine=d=0.6")).rename(f"{name}.mp4")
    warning, summary = convert(f"{name}.mp4", f"{name}.y4m").split("\n")[:-1]
    assert f"warning: {shown}.mp4: " in warning and summary.startswith(f"{shown}.y4m: 6 -> 12")
    convert(f"{name}.mp4", f"{name}.mkv")
    with pytest.raises(FileExistsError, match=re.escape(shown)):
        torchfruc.convert(f"{name}.mp4", f"{name}.y4m", factor=2)
    with pytest.raises(ValueError, match=re.escape(shown)):
        torchfruc.convert(f"{name}.mp4", f"{name}.doc", factor=2)
