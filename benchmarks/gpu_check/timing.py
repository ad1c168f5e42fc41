"""How long the manual's cases take, beside the torch ops on the same GPU and the CPU's kernels."""

import contextlib
import functools
import io
import os
import tempfile
from collections.abc import Callable, Iterator
from unittest import mock

import torch
from reporting import best_of
from torch import Tensor
from torch.autograd import DeviceType

import torchfruc
from gpu_check.findings import MEASURED, UNCHECKED, Finding, require
from gpu_check.rig import METHODS, Rig, doubled, gradient, pairs
from torchfruc.transforms import RandomSpeed


def manual_cases(rig: Rig) -> list[tuple[str, Callable[..., Tensor], Tensor]]:
    """Return the name, the call and the clip of each column of the table in docs/gpu.md."""
    pair = rig.clip(2, rig.full_size, torch.uint8)
    batch = rig.clip(rig.training_pairs + 1, rig.training_size)
    height, width = rig.training_size
    return [
        (f"a {rig.full_size[0]}p uint8 pair", pairs, pair),
        (f"{rig.training_pairs} float32 pairs of {width}x{height}", pairs, batch),
        ("those pairs forward and backward", gradient, batch),
    ]


def cold_start(rig: Rig) -> Iterator[Finding]:
    """What a new user waits for and is told, with nothing in Triton's cache."""
    clip = rig.clip(3, rig.training_size)
    with (
        tempfile.TemporaryDirectory() as empty,
        mock.patch.dict(os.environ, TRITON_CACHE_DIR=empty),
        contextlib.redirect_stderr(io.StringIO()) as messages,
    ):
        for name, call in (("pair", pairs), ("clip", doubled), ("gradient", gradient)):
            took = rig.seconds(functools.partial(call, clip))
            yield Finding(f"the first {name}", MEASURED, f"{took:.1f} s, beside the other parts")
    subject = "it says that it is compiling"
    if rig.rehearsal:
        yield Finding(subject, UNCHECKED, "a rehearsal compiles no GPU kernels")
    else:
        yield require(subject, "compiling GPU kernels" in messages.getvalue())


def times(rig: Rig) -> Iterator[Finding]:
    """The manual's cases, augmentation and a profile. The kernels must beat the torch ops."""
    # With the default budget the torch ops would take a batch in dozens of slices.
    budget = rig.free_memory() // 4
    cases = manual_cases(rig)
    for name, call, clip in cases:
        for method in METHODS:
            on_device = functools.partial(call, clip, method, max_memory=budget)
            contenders = {
                "kernels": on_device,
                "torch ops": functools.partial(_on_torch_ops, on_device),
                "CPU kernels": functools.partial(call, clip.cpu(), method, max_memory=budget),
            }
            if call is pairs:
                contenders["kernels in a graph"] = rig.capture(on_device)[0]
            best = _best_times(rig, contenders)
            quicker = best["kernels"] < best["torch ops"]
            yield require(f"`{method}`, {name}", quicker, _in_milliseconds(best))

    count = max(rig.training_pairs // 8, 2)
    clips = rig.clip(32, rig.training_size, torch.uint8).repeat(count, 1, 1, 1, 1)
    calls = {
        "`upconvert`": doubled,
        "`RandomSpeed`": RandomSpeed(16),
        "with `same_on_batch=False`": RandomSpeed(16, same_on_batch=False),
    }
    best = _best_times(rig, {name: functools.partial(call, clips) for name, call in calls.items()})
    yield Finding(f"{count} clips of 32 frames", MEASURED, _in_milliseconds(best))

    for name, call, clip in (cases[0], cases[-1]):
        slowest = _slowest_kernels(rig, functools.partial(call, clip, max_memory=budget))
        yield Finding(f"the slowest kernels of `quality`, {name}", MEASURED, slowest)


def _on_torch_ops(call: Callable[[], object]) -> None:
    # The choice of back end holds for one thread, and CUDA's backward pass has its own.
    with torchfruc.use_backend("torch"), torch.autograd.set_multithreading_enabled(False):
        call()


def _best_times(rig: Rig, calls: dict[str, Callable[[], object]]) -> dict[str, float]:
    trials = {name: functools.partial(rig.seconds, call) for name, call in calls.items()}
    return best_of(3, trials, turn_seconds=0.05, most_seconds=0.5)


def _in_milliseconds(seconds: dict[str, float]) -> str:
    return "; ".join(f"{name} {1e3 * value:.2f} ms" for name, value in seconds.items())


def _slowest_kernels(rig: Rig, call: Callable[[], object]) -> str:
    with torch.profiler.profile() as profile:
        rig.seconds(call)
    place = DeviceType.CPU if rig.rehearsal else DeviceType.CUDA
    totals: dict[str, float] = {}
    for event in profile.events():
        if event.device_type == place:
            name = f"`{event.name[:40]}`"  # those of torch's own kernels fill several lines
            totals[name] = totals.get(name, 0) + event.time_range.elapsed_us() / 1e6
    slowest = sorted(totals.items(), key=lambda item: item[1], reverse=True)[:10]
    return _in_milliseconds(dict(slowest)) or "the profiler recorded nothing on the device"
