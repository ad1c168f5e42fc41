"""The engine under clips and streams: batches of pairs in, new frames out."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchfruc.calls.modules import inherits, into
from torchfruc.dispatch.copying import runs
from torchfruc.lazy import Lazy
from torchfruc.methods import Interpolator
from torchfruc.methods.adapters.alpha import Premultiplied
from torchfruc.ops.blocks import constant
from torchfruc.ops.checks import mark_in_range
from torchfruc.ops.cuts import confirm_cuts, cut_evidence
from torchfruc.ops.frames import Planes, working_dtype
from torchfruc.private import has_hooks
from torchfruc.rate.timeline import Interval
from torchfruc.stages import SceneCutDetector
from torchfruc.tuning.cuts import NO_CUT, SURE

SceneCuts = bool | nn.Module


def as_detector(scene_cuts: SceneCuts) -> nn.Module | None:
    """The module that `scene_cuts` asks for."""
    if isinstance(scene_cuts, bool):
        return SceneCutDetector() if scene_cuts else None
    if not isinstance(scene_cuts, nn.Module):
        raise TypeError(
            "scene_cuts must be True, False or a module such as SceneCutDetector(threshold=0.8), "
            f"got {scene_cuts!r}."
        )
    return scene_cuts


def reach(method: Interpolator, detector: nn.Module | None) -> int:
    """How many pairs on each side can change a pair's new frames."""
    return int(method.uses_neighbours or inherits(detector, SceneCutDetector))


def _evidence(detector: nn.Module, a: Tensor, b: Tensor) -> Tensor:
    """`cut_evidence`, by any detector. What a user's module or hook decides is final."""
    if inherits(detector, SceneCutDetector):
        found = cut_evidence(a, b, threshold=cast(SceneCutDetector, detector).threshold)
        if not has_hooks(detector):
            return found
    else:
        found = constant([NO_CUT, 0, 0], a.device, torch.int32).expand(a.shape[0], 3)
    flags = detector(a, b)[:, None]
    final = flags * constant([SURE, 0, 0], a.device, torch.int32)
    return torch.where(flags == (found[:, :1] != NO_CUT), found, final)


def analyse(
    starts: Planes, ends: Planes, gaps: Tensor, method: Interpolator, detector: nn.Module | None
) -> tuple[Any, Tensor | None]:
    """The motion and cuts of a batch with no pairs around it. `gaps` is as in `confirm_cuts`."""
    a, b = method.guides(starts, ends)
    own = None if detector is None else _evidence(detector, a, b)
    cuts, links = _judge(own, own, own, gaps)
    motion = method.estimate(a, b)
    if method.uses_neighbours:
        motion = method.link(motion, motion[:1], motion[:1], links)
    return motion, cuts


def _judge(
    before: Tensor | None, own: Tensor | None, after: Tensor | None, gaps: Tensor
) -> tuple[Tensor | None, Tensor]:
    """`confirm_cuts`, from the evidence of three batches in a row."""
    if before is None or own is None or after is None:
        return None, gaps
    chain = torch.cat([before[-1:], own, after[:1]])
    return confirm_cuts(own, chain[:-2], chain[2:], gaps)


def draw(
    method: Interpolator,
    starts: Planes,
    ends: Planes,
    motion: Any,
    t: Tensor,
    cuts: Tensor | None,
    *,
    nearer: Tensor | None = None,
    out: Tensor | None = None,
) -> Planes:
    """The frames at t, or across a cut the `nearer` source frame: 0 or 1, by default from t."""
    if cuts is not None:
        t = torch.where(cuts, (t > 0.5).to(t.dtype) if nearer is None else nearer, t)
    t = mark_in_range(t)
    if len(starts) > 1 or isinstance(method, Premultiplied):
        return method.render_groups(starts, ends, motion, t)
    return (into(out, method.render, starts[0], ends[0], motion, t),)


class Batch(NamedTuple):
    """Pairs in order of time.

    `room`, given some of the pairs and n, says where their nth new frames are to end up. Only
    frames of one group of planes have one. `cuts` says which pairs are cuts, whatever they show.
    """

    pairs: list[Interval[Any]]
    starts: Planes
    ends: Planes
    room: Callable[[slice, int], Tensor | None] = lambda *_: None
    cuts: Sequence[bool] = ()


class _Study:
    """The guides, cut evidence and motion of a batch. Each is computed when it is first read."""

    def __init__(self, batch: Batch, method: Interpolator, detector: nn.Module | None) -> None:
        self.batch, self.method, self.detector = batch, method, detector

    @Lazy
    def guides(self) -> tuple[Tensor, Tensor]:
        return self.method.guides(self.batch.starts, self.batch.ends)

    @Lazy
    def evidence(self) -> Tensor | None:
        found = None if self.detector is None else _evidence(self.detector, *self.guides)
        if found is None or not any(self.batch.cuts):
            return found
        known = constant(self.batch.cuts, found.device, torch.bool)[:, None]
        return torch.where(known, constant([SURE, 0, 0], found.device, torch.int32), found)

    @Lazy
    def motion(self) -> Any:
        return self.method.estimate(*self.guides)


class Rendered(NamedTuple):
    """The `nth` new frame of each of a batch's `pairs`, with those pairs' cuts and motion."""

    pairs: slice
    nth: int
    planes: Planes
    cuts: Tensor | None  # left on the device, so that nothing waits for it
    motion: Any


def render_batches(
    batches: Iterable[Batch], method: Interpolator, detector: nn.Module | None
) -> Iterator[tuple[Batch, Iterator[Rendered]]]:
    """Each batch with its new frames, which are made as they are drawn."""
    studies = (_Study(batch, method, detector) for batch in batches)
    if not reach(method, detector):
        for study in studies:
            yield study.batch, _render(None, study, None)
        return
    previous = None
    for current, upcoming in itertools.pairwise(itertools.chain(studies, [None])):
        assert current is not None
        yield current.batch, _render(previous, current, upcoming)
        previous = current


def _render(previous: _Study | None, study: _Study, upcoming: _Study | None) -> Iterator[Rendered]:
    batch, method = study.batch, study.method
    wanted = [n for n, pair in enumerate(batch.pairs) if pair.phases]
    if not wanted:
        return
    device, dtype = batch.starts[0].device, working_dtype(batch.starts[0])
    gaps = constant(_gaps(previous, batch, upcoming), device, torch.float32)
    before, after = previous or study, upcoming or study
    cuts, links = _judge(before.evidence, study.evidence, after.evidence, gaps)

    numbers = range(len(batch.pairs))
    for run in [slice(None)] if method.uses_neighbours else (run for _, run in runs(wanted)):
        if method.uses_neighbours:
            motion = method.link(study.motion, before.motion[-1:], after.motion[:1], links)
        else:  # pairs that are only there as neighbours need no motion
            motion = method.estimate(*(guide[run] for guide in study.guides))
        pairs = batch.pairs[run]
        for nth in range(max(len(pair.phases) for pair in pairs)):
            for _, rows in runs([n for n, pair in enumerate(pairs) if nth < len(pair.phases)]):
                due = numbers[run][rows]
                part = slice(due[0], due[-1] + 1, due.step)
                phases = [float(pair.phases[nth]) for pair in pairs[rows]]
                t = constant(phases, device, dtype)
                nearer = constant([float(phase > 0.5) for phase in phases], device, dtype)
                starts, ends = (tuple(p[part] for p in side) for side in (batch.starts, batch.ends))
                own = motion if len(due) == len(pairs) else motion[rows]
                across, out = None if cuts is None else cuts[part], batch.room(part, nth)
                planes = draw(method, starts, ends, own, t, across, nearer=nearer, out=out)
                yield Rendered(part, nth, planes, across, own)


def _gaps(
    previous: _Study | None, batch: Batch, upcoming: _Study | None
) -> list[tuple[float, float]]:
    """For each pair, the durations of those before and after it over its own; 0 for none."""
    chain = [previous.batch.pairs[-1] if previous else None, *batch.pairs]
    chain.append(upcoming.batch.pairs[0] if upcoming else None)
    return [
        (
            float(before.duration / pair.duration) if before and _touch(before, pair) else 0.0,
            float(after.duration / pair.duration) if after and _touch(pair, after) else 0.0,
        )
        for before, pair, after in zip(chain, batch.pairs, chain[2:], strict=False)
    ]


def _touch(first: Interval[Any], second: Interval[Any]) -> bool:
    return first.time + first.duration == second.time
