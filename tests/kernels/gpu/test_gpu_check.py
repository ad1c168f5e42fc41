"""`.ci/gpu` must fail when something is wrong. Each test plants a fault, or a stand-in for one."""

import json
import math
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from gpu_check import ordering, parts, report, results, runner, tools
from gpu_check.findings import FAILED, MEASURED, PASSED, UNCHECKED, Finding, at_most
from gpu_check.rig import Rig, difference

from torchfruc import ops
from torchfruc._dispatch import backend, trials
from torchfruc._kernels.gpu.paper import median
from torchfruc._utils import tables


def verdicts(findings):
    return [finding.verdict for finding in findings]


def test_nan_and_other_shapes_are_never_close():
    ones = torch.ones(2, 3)
    others = ones + 0.5, ones + 2, ones.log() / 0, ones[:1], ones.double()
    found = [at_most("", difference(ones, other), 1) for other in others]
    assert verdicts(found) == [PASSED, FAILED, FAILED, FAILED, FAILED]
    assert difference(torch.tensor([3]).byte(), torch.tensor([5]).byte()) == 2


@pytest.mark.parametrize(("error", "expected"), [(1, PASSED), (2, FAILED)])
def test_a_frame_may_differ_by_one_level(monkeypatch, error, expected):
    def doubled(clip, method):
        return clip // 2 + error * (backend.current_backend() == "auto")

    monkeypatch.setattr(results, "doubled", doubled)
    assert next(results.agreement(Rig(rehearsal=True))).verdict == expected


class SlowDevice(Rig):
    """Stands in for a GPU that stays behind until it is waited for."""

    def __init__(self):
        super().__init__(rehearsal=True)
        self.rehearsal = False
        self.behind = False

    def fall_behind(self):
        self.behind = True
        return SimpleNamespace(query=lambda: not self.behind)

    def wait(self):
        self.behind = False


def test_a_call_that_waits_fails(monkeypatch):
    modes = ["default"]
    monkeypatch.setattr(torch.cuda, "set_sync_debug_mode", modes.append)

    def read_a_value():
        if modes[-1] == "error":
            raise RuntimeError("called a synchronizing CUDA operation")

    rig = SlowDevice()
    found = [ordering.returns_early(rig, "", call) for call in (dict, rig.wait, read_a_value)]
    assert verdicts(found) == [PASSED, FAILED, FAILED]
    assert modes[-1] == "default"


def test_a_time_that_is_read_late_fails(monkeypatch):
    monkeypatch.setattr(ordering, "_CALLS", {})
    monkeypatch.setattr(torch, "full", lambda shape, value, **_: torch.ones(shape) * value)
    rig = SlowDevice()
    for pairs, expected in (
        (lambda clip, t: t.clone(), PASSED),
        (lambda clip, t: t if rig.behind else t.clone(), FAILED),
        (lambda clip, t: rig.wait() or t.clone(), FAILED),  # right, but only because it waited
    ):
        rig.wait()
        monkeypatch.setattr(ordering, "pairs", pairs)
        assert verdicts(ordering.streams(rig)) == [expected]


def take_a_median(rig):
    ops.vector_median(torch.randn(1, 2, 3, 4, device=rig.device))
    yield Finding("the result is right either way", PASSED, "")


@pytest.fixture
def untried(gpu, monkeypatch):
    """A rig whose device "auto" takes for a GPU that it has not tried yet."""
    monkeypatch.setattr(backend, "is_gpu", lambda device: device.type == gpu.type)
    monkeypatch.setattr(tables, "bypassed", set())
    for name in ("_passed", "_failed", "_reported"):
        monkeypatch.setattr(trials, name, set())
    with backend.use_backend("auto"):
        yield SimpleNamespace(device=gpu, rehearsal=False)


def test_a_kernel_that_fails_its_trial_is_a_failure(untried, monkeypatch):
    assert verdicts(parts.without_fallback(take_a_median, untried)) == [PASSED]
    trials._passed.clear()
    monkeypatch.setattr(median, "vector_median", lambda vectors, size: vectors + 1)
    with pytest.raises(RuntimeWarning, match="values differ"):
        list(parts.without_fallback(take_a_median, untried))


def test_the_silent_fallback_without_triton_is_a_failure(untried, monkeypatch):
    monkeypatch.setattr(backend, "_gpu_problem", lambda: "Triton is missing.")
    assert verdicts(parts.without_fallback(take_a_median, untried)) == [PASSED, FAILED]


@pytest.mark.parametrize(
    ("cases", "status", "expected"),
    [
        (["", '<skipped message="needs two real GPUs"/>'], 0, [UNCHECKED, PASSED]),
        (["", '<skipped message="needs a real GPU"/>'], 0, [FAILED, PASSED]),
        (["<failure/>", "<error/>", ""], 1, [FAILED, FAILED, FAILED]),
        ([""], 2, [FAILED]),
        ([], 0, [FAILED]),
    ],
    ids=["one GPU", "no GPU", "failures", "interrupted", "no tests"],
)
def test_judging_pytest(cases, status, expected):
    xml = "".join(f'<testcase name="test">{case}</testcase>' for case in cases)
    assert verdicts(tools.judge_tests(f"<testsuite>{xml}</testsuite>", status)) == expected


def test_a_part_fails_if_it_crashes_hangs_or_finds_nothing(tmp_path):
    def job(name, verdict, ending):
        line = json.dumps(["a | b", verdict, "two\nlines"]) + "\n" if verdict else ""
        runner.findings_file(tmp_path, name).write_text(line)
        return runner.Job(name, ["sh", "-c", ending], tmp_path)

    outcomes = runner.finish([job("hangs", PASSED, "exec sleep 600")], 0.1)
    jobs = [
        job("good", PASSED, "echo chatter"),
        job("figures", MEASURED, "true"),
        job("wrong", FAILED, "true"),
        job("crashes", PASSED, "echo illegal address; exit 3"),
        job("empty", None, "true"),
    ]
    outcomes += runner.finish(jobs, math.inf)
    assert report.failures(outcomes) == ["hangs", "wrong", "crashes", "empty"]
    text = report.markdown(outcomes, False, "A card.")
    assert "FAILED in hangs, wrong, crashes, empty: 3 checks passed, 4 failed" in text
    assert "| a \\| b | passed | two lines |" in text
    assert "    illegal address" in text and "chatter" not in text


@pytest.mark.long
def test_the_command_rehearses_and_says_so(tmp_path, kernels):
    command = [tools.ROOT / ".ci/gpu", "--rehearse", "--report", "out/gpu.md", "graphs"]
    environment = {**os.environ, "PYTHON": sys.executable}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    text = (tmp_path / "out/gpu.md").read_text()
    assert "Passed: 6 checks passed, 0 failed" in text and "says nothing of a GPU" in text
