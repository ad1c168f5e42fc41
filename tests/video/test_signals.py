"""A signal at any moment ends a conversion, and leaves the old output or the new one, whole."""

import contextlib
import gc
import inspect
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import av.logging
import pytest
from footage import COMMAND, default_signals, make

import torchfruc

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@pytest.fixture
def ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    log_level = av.logging.get_level()
    yield
    signal.signal(signal.SIGINT, previous)
    gc.collect()  # closes the blocks that were interrupted as they were entered or left
    assert av.logging.get_level() == log_level


def contents():
    return {str(path): path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def run_with_ctrl_c(call, moment):
    """Send Ctrl-C at the main thread's `moment`-th call or return. Gives how many there were."""
    events = 0

    def count(frame, event, _argument):
        nonlocal events
        # Python handles a signal after a call into C, never just before it. An exception there
        # would skip a lock's `__exit__`, and hang the next thread that starts.
        if event == "c_call":
            return
        # Nor does it as a generator yields. An exception there would skip the generator's handlers.
        if event == "return" and frame.f_code.co_flags & inspect.CO_GENERATOR:
            return
        events += 1
        if events == moment:
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    sys.setprofile(count)
    try:
        call()
    finally:
        sys.setprofile(None)
    return events


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("output", ["out.y4m", "out"])
def test_ctrl_c_at_random_moments(ctrl_c, output):
    make("in.y4m", frames=4, size="16x16")

    def convert(factor=2):
        torchfruc.convert("in.y4m", output, factor=factor, method="repeat", overwrite=True)

    convert()
    new = contents()
    events = min(run_with_ctrl_c(convert, moment=None) for _ in range(3))
    draw = random.Random(0)
    # Half of the moments are near the end, where the new output takes the old one's place.
    for moment in draw.sample(range(1, events - 400), 30) + draw.sample(
        range(events - 400, events - 10), 30
    ):
        convert(factor=1)
        old = contents()
        try:
            assert run_with_ctrl_c(convert, moment) < moment, "the signal was lost"
        except KeyboardInterrupt:
            assert contents() in (old, new), moment
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_tree_is_finished_by_a_rerun_after_ctrl_c_at_random_moments(ctrl_c):
    os.mkdir("in")
    for name in "ab":
        make(f"in/{name}.y4m", frames=2, size="16x16")

    def convert():
        torchfruc.convert("in", "out", factor=2, method="repeat")

    def first_run():
        shutil.rmtree("out", ignore_errors=True)
        return convert

    events = min(run_with_ctrl_c(first_run(), moment=None) for _ in range(2))
    a_done = {".a.y4m.torchfruc", "a.y4m"}
    all_done = a_done | {".b.y4m.torchfruc", "b.y4m"}
    for moment in random.Random(0).sample(range(1, events), 25):
        with contextlib.suppress(KeyboardInterrupt):
            run_with_ctrl_c(first_run(), moment)
        left = {path.name for path in Path().glob("out/*")}
        assert left in (set(), a_done, all_done) and set(os.listdir()) <= {"in", "out"}, moment
        convert()
        assert set(os.listdir("out")) == all_done


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_in_a_finalizer_is_not_lost(ctrl_c):
    class Interrupts:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    method = torchfruc.get_method("blend")
    method.register_forward_pre_hook(lambda *_: Interrupts() and None)
    with pytest.raises(KeyboardInterrupt):
        torchfruc.convert(make("in.y4m"), "out.mp4", factor=2, method=method)
    assert os.listdir() == ["in.y4m"]


def test_sigterm_cleans_up_after_a_python_program_too():
    make("in.mp4", frames=200, size="16x16")
    call = "convert('in.mp4', 'out', factor=1000, slow_motion=True, method='repeat')"
    with subprocess.Popen([sys.executable, "-c", f"import torchfruc; torchfruc.{call}"]) as process:
        while not any(Path().glob(".out.*.part/000009.png")):
            assert process.poll() is None
            time.sleep(0.01)
        process.terminate()
    assert process.returncode == -signal.SIGTERM and os.listdir() == ["in.mp4"]


def test_the_command_ends_while_nobody_reads_its_output():
    make("in.mp4", frames=200)
    arguments = [*COMMAND, "in.mp4", "-", "--factor", "2", "--method", "repeat"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(arguments, preexec_fn=default_signals, **pipes) as process:
        process.stdout.read(1)
        time.sleep(0.3)  # until the pipe is full
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=30) == 130
        assert process.stderr.read() == b"torchfruc: interrupted\n"
