"""Does the work run in the order of its stream, without holding the host, and inside graphs?

A mistake in ordering shows only while the GPU is behind the host, so these checks put it behind.
"""

import contextlib
import functools
import random
from collections.abc import Callable, Iterator

import torch

from gpu_check.findings import FAILED, PASSED, UNCHECKED, Finding, at_most
from gpu_check.rig import METHODS, Rig, difference, doubled, gradient, pairs
from torchfruc.transforms import RandomSpeed

_CALLS = {"pair": pairs, "clip": doubled, "gradient": gradient}
_NEVER_BEHIND = "a CPU is never behind"


def streams(rig: Rig) -> Iterator[Finding]:
    """A side stream, and a pinned `t` that is refilled while its call is queued."""
    clip = rig.clip(3, rig.training_size)
    side_stream = rig.api.Stream()
    for name, call in _CALLS.items():
        expected = call(clip)
        late = torch.zeros_like(clip)
        rig.api.synchronize()
        with rig.api.stream(side_stream):
            call(clip)  # so that this stream has its memory, and allocating it causes no wait
            backlog = rig.fall_behind()
            late.copy_(clip)  # a kernel on any other stream would still read zeros
            result = call(late)
            was_behind = not backlog.query()
        rig.api.synchronize()
        yield _while_behind(
            rig, f"{name} on a side stream", difference(result, expected), was_behind
        )

    t = torch.full((2,), 0.25, pin_memory=not rig.rehearsal)
    expected = pairs(clip, t=t)
    rig.api.synchronize()
    backlog = rig.fall_behind()
    result = pairs(clip, t=t)
    t.fill_(0.75)
    was_behind = not backlog.query()
    yield _while_behind(rig, "a pinned `t`, refilled", difference(result, expected), was_behind)


def _while_behind(rig: Rig, subject: str, gap: float, was_behind: bool) -> Finding:
    """Judge a result that proves something only if the GPU had not yet started on it."""
    if was_behind or gap != 0:
        return at_most(f"{subject}: difference", gap, 0)
    if rig.rehearsal:
        return Finding(subject, UNCHECKED, _NEVER_BEHIND)
    return Finding(subject, FAILED, "the call waited for the GPU, so its result proves nothing")


def waits(rig: Rig) -> Iterator[Finding]:
    """Warm calls must return while the work that was queued before them is still running."""
    clip = rig.clip(9, rig.training_size)
    clips = rig.clip(32, rig.training_size, torch.uint8).repeat(
        2 if rig.rehearsal else 32, 1, 1, 1, 1
    )
    calls = {name: functools.partial(call, clip) for name, call in _CALLS.items()}
    calls["a new number as `t`"] = lambda: pairs(clip, t=random.random())
    calls["a new list as `t`"] = lambda: pairs(clip, t=torch.rand(8).tolist())
    calls["a CPU tensor as `t`"] = lambda: pairs(clip, t=torch.rand(8))
    calls["a GPU tensor as `t`"] = lambda: pairs(clip, t=torch.rand(8, device=rig.device))
    for same in (True, False):
        transform = RandomSpeed(16, same_on_batch=same)
        calls[f"`RandomSpeed(same_on_batch={same})`"] = functools.partial(transform, clips)
    for name, call in calls.items():
        yield returns_early(rig, name, call)


def returns_early(rig: Rig, subject: str, call: Callable[[], object]) -> Finding:
    """Judge whether a call waits for the device."""
    for _ in range(3):
        call()
    # Growing torch's pools of memory may wait once. A wait of ours happens at every attempt.
    for _ in range(3):
        rig.api.synchronize()
        backlog = rig.fall_behind()
        try:
            with _refusing_waits(rig):
                call()
        except RuntimeError as error:
            if "synchronizing" not in str(error):
                raise
            return Finding(subject, FAILED, str(error))
        if not backlog.query():
            return Finding(subject, PASSED, "it returned while the GPU was behind")
    if rig.rehearsal:
        return Finding(subject, UNCHECKED, _NEVER_BEHIND)
    return Finding(subject, FAILED, "it returned only once the GPU had caught up")


@contextlib.contextmanager
def _refusing_waits(rig: Rig) -> Iterator[None]:
    """Make torch raise at the waits that it knows of, even those for another stream."""
    set_mode = (lambda _: None) if rig.rehearsal else torch.cuda.set_sync_debug_mode
    set_mode("error")
    try:
        yield
    finally:
        set_mode("default")


def graphs(rig: Rig) -> Iterator[Finding]:
    """A captured call, replayed on frames that it has not seen."""
    clip = rig.clip(4, rig.training_size)
    other = clip.flip(-1)
    for method in METHODS:
        for name, call in (("pair", pairs), ("clip", doubled)):
            expected = call(other, method)
            given = clip.clone()
            replay, result = rig.capture(functools.partial(call, given, method))
            given.copy_(other)
            replay()
            yield at_most(f"`{method}`, {name}: difference", difference(result, expected), 0)


def compiled(rig: Rig) -> Iterator[Finding]:
    """`torch.compile` with its own CUDA graphs, which warm up, record and then replay."""
    clip = rig.clip(3, rig.training_size)
    for name, call in (("pair", pairs), ("clip", doubled)):
        optimised = torch.compile(call, mode="reduce-overhead", fullgraph=True)
        for number in range(1, 5):
            given = clip.roll(number, -1)
            result = optimised(given).clone()  # the next replay overwrites the graph's own
            yield at_most(
                f"{name}, call {number}: difference", difference(result, call(given)), 1e-6
            )
