"""An output of a tree counts as done only if the same settings made it from the same source."""

import os
import shutil
from pathlib import Path

import pytest
import torch
from footage import make, outputs, video

import torchfruc
from torchfruc.video import VideoError


@pytest.fixture(autouse=True)
def tree(scratch):
    os.mkdir("in")
    make("in/a.mp4")


def while_interpolating(action):
    """A method that does something else once, as it makes its first frame."""
    method = torchfruc.get_method("blend")

    def hook(*_):
        handle.remove()
        action()

    handle = method.register_forward_pre_hook(hook)
    return method


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("--factor 3", "factor=2"),
        ("--method repeat", "method=blend"),
        ("--quality 30", "quality=None"),
        ("--encoder-option preset=slow", "encoder_options={}"),
    ],
)
def test_other_settings_are_an_error(cli, convert, options, named):
    convert("in", "out")
    before = Path("out/a.mp4").read_bytes()
    status, messages = cli("in", "out", options)
    assert status == 1 and f"other settings ({named})" in messages
    assert Path("out/a.mp4").read_bytes() == before
    convert("in", "out", f"{options} --overwrite")
    assert "1 already done" in convert("in", "out", options)
    assert cli("in", "out").status == 1


@pytest.mark.parametrize("is_buffer", [True, False])
def test_a_modules_other_weights_or_attributes_are_other_settings(is_buffer):
    class Gain(torch.nn.Module):
        def __init__(self, gain):
            super().__init__()
            self.gain = torch.nn.Buffer(torch.tensor(gain)) if is_buffer else gain

        def forward(self, frame0, frame1, t):
            return (frame0 * self.gain).to(frame0.dtype)

    torchfruc.convert("in", "out", factor=2, method=Gain(1.0))
    assert torchfruc.convert("in", "out", factor=2, method=Gain(1.0)).already_done
    with pytest.raises(VideoError, match="other settings"):
        torchfruc.convert("in", "out", factor=2, method=Gain(0.5))


def test_a_setting_that_only_another_file_needs_changes_nothing(cli, convert):
    make("in/b_64x48.yuv")
    assert "--input-fps" in cli("in", "out").messages
    assert "1 converted, 1 already done" in convert("in", "out", "--input-fps 10")
    assert "other settings (input_fps=10)" in cli("in", "out", "--input-fps 12").messages


def test_a_changed_source_is_noticed_even_at_the_same_size_and_time(cli, convert):
    source = Path(make("in/b.y4m"))
    convert("in", "out")
    status = source.stat()
    source.write_bytes(source.read_bytes()[:-1] + b"\0")
    os.utime(source, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert f"{source} has changed" in cli("in", "out").messages


def test_a_changed_folder_of_frames_is_noticed(cli, convert):
    os.mkdir("in/take")
    make("in/take/%d.png", frames=2)
    convert("in", "out")
    assert "2 already done" in convert("in", "out")
    shutil.copy("in/take/1.png", "in/take/3.png")
    assert "take has changed" in cli("in", "out").messages


def test_copies_of_both_trees_are_still_done(convert):
    convert("in", "out")
    for name in ("in", "out"):
        shutil.copytree(name, f"{name}_copy", copy_function=shutil.copy)
    assert "1 already done" in convert("in_copy", "out_copy")


def test_an_empty_output_is_made_again_and_a_strange_one_is_kept(cli, convert):
    convert("in", "out")
    os.truncate("out/a.mp4", 0)
    assert "1 converted" in convert("in", "out")
    os.truncate("out/a.mp4", 500)
    status, messages = cli("in", "out")
    assert status == 1 and "nothing shows" in messages and os.path.getsize("out/a.mp4") == 500


def test_a_link_into_the_output_is_not_a_source(convert):
    convert("in", "out")
    os.symlink("../out", "in/results")
    os.symlink("../out/a.mp4", "in/latest.mp4")
    assert "0 converted, 1 already done, 0 failed" in convert("in", "out")


def test_an_output_that_another_process_has_just_finished_is_done():
    def rival():
        torchfruc.convert("in", "out", factor=2, method=torchfruc.get_method("blend"))

    result = torchfruc.convert("in", "out", factor=2, method=while_interpolating(rival))
    assert result.already_done == [Path("in/a.mp4")]
    assert outputs("out") == ["a.mp4"] and video("out/a.mp4")["nb_read_frames"] == "12"


@pytest.mark.parametrize("change", ["replaced", "emptied"])
def test_an_input_that_changes_meanwhile_is_an_error(change):
    make("in/a.mp4", frames=100, inputs="-f lavfi -i sine=d=10")
    make("new.mp4")
    actions = {
        "replaced": lambda: os.replace("new.mp4", "in/a.mp4"),
        "emptied": lambda: os.truncate("in/a.mp4", 0),
    }
    method = while_interpolating(actions[change])
    with pytest.raises(VideoError, match=r"a\.mp4: the input changed"):
        torchfruc.convert("in/a.mp4", "out.mp4", factor=2, method=method)
    assert not list(Path().glob("*out.mp4*"))
