"""The engine under clips and streams: batches of pairs in, new frames out."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchfruc.methods import Interpolator
from torchfruc.ops.blocks import constant
from torchfruc.ops.copying import into, runs
from torchfruc.ops.frames import Planes, working_dtype
from torchfruc.rate.timeline import Interval
from torchfruc.stages import SceneCutDetector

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


class Estimate(NamedTuple):
    motion: Any
    cuts: Tensor | None  # (N,), left on the device so that nothing waits for it


class Batch:
    """Pairs in order of time. Their motion is estimated once, and only if it is asked for.

    `room`, given some of the pairs and n, says where their nth new frames are to end up. Only
    frames of one group of planes have one.
    """

    def __init__(
        self,
        pairs: list[Interval[Any]],
        starts: Planes,
        ends: Planes,
        room: Callable[[slice, int], Tensor | None] = lambda *_: None,
    ) -> None:
        self.pairs, self.starts, self.ends, self.room = pairs, starts, ends, room
        self._estimate: Estimate | None = None

    def estimate(self, method: Interpolator, detector: nn.Module | None) -> Estimate:
        if self._estimate is None:
            a, b = method.guides(self.starts, self.ends)
            self._estimate = Estimate(method.estimate(a, b), detector(a, b) if detector else None)
        return self._estimate


class Rendered(NamedTuple):
    """The `nth` new frame of each of a batch's `pairs`."""

    pairs: slice
    nth: int
    planes: Planes
    cuts: Tensor | None


def render_batches(
    batches: Iterable[Batch], method: Interpolator, detector: nn.Module | None
) -> Iterator[tuple[Batch, Iterator[Rendered]]]:
    """Each batch with its new frames, which are made as they are drawn."""
    if not method.uses_neighbours:
        for batch in batches:
            yield batch, _render(None, batch, None, method, detector)
        return
    previous = None
    for current, upcoming in itertools.pairwise(itertools.chain(batches, [None])):
        assert current is not None
        yield current, _render(previous, current, upcoming, method, detector)
        previous = current


def _render(
    previous: Batch | None,
    batch: Batch,
    upcoming: Batch | None,
    method: Interpolator,
    detector: nn.Module | None,
) -> Iterator[Rendered]:
    most = max(len(pair.phases) for pair in batch.pairs)
    if not most:
        return
    motion, cuts = batch.estimate(method, detector)
    if method.uses_neighbours:
        motion = _link(previous, batch, upcoming, method, detector)
    for nth in range(most):
        due = [n for n, pair in enumerate(batch.pairs) if nth < len(pair.phases)]
        for _, part in runs(due):
            phases = [float(pair.phases[nth]) for pair in batch.pairs[part]]
            t = constant(phases, batch.starts[0].device, working_dtype(batch.starts[0]))
            if cuts is not None:
                t = torch.where(cuts[part], (t > 0.5).to(t.dtype), t)  # the nearer source frame
            out = batch.room(part, nth)
            planes = tuple(
                into(out, method.render, a[part], b[part], motion[part], t)
                for a, b in zip(batch.starts, batch.ends, strict=True)
            )
            yield Rendered(part, nth, planes, None if cuts is None else cuts[part])


def _link(
    previous: Batch | None,
    batch: Batch,
    upcoming: Batch | None,
    method: Interpolator,
    detector: nn.Module | None,
) -> Any:
    """The batch's motion, refined by each pair's neighbours unless an end or a cut intervenes."""
    chain = [previous.pairs[-1] if previous else None, *batch.pairs]
    chain.append(upcoming.pairs[0] if upcoming else None)
    gaps = [
        (float(before.duration / pair.duration), float(after.duration / pair.duration))
        if before and pair and after and _touch(before, pair) and _touch(pair, after)
        else (0.0, 0.0)
        for before, pair, after in zip(chain, chain[1:], chain[2:], strict=False)
    ]
    own = batch.estimate(method, detector)
    before, after = ((other or batch).estimate(method, detector) for other in (previous, upcoming))
    links = constant(gaps, batch.starts[0].device, torch.float32)
    if before.cuts is not None and own.cuts is not None and after.cuts is not None:
        near_cut = torch.cat([before.cuts[-1:], own.cuts, after.cuts[:1]]).unfold(0, 3, 1).any(1)
        links = links.masked_fill(near_cut[:, None], 0)
    return method.link(own.motion, before.motion[-1:], after.motion[:1], links)


def _touch(first: Interval[Any], second: Interval[Any]) -> bool:
    return first.time + first.duration == second.time
