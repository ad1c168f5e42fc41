"""Finding frames that only repeat the one before, as in animation or 24 fps stored as 30."""

import collections
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchfruc._tuning import repeats as tuning
from torchfruc.ops.frames import Planes
from torchfruc.ops.pyramid.guide import guide
from torchfruc.stages import SceneCutDetector

Item = TypeVar("Item")


class _Change(NamedTuple):
    """How much a frame differs from the one before, in levels, over its blocks."""

    mean: float
    peak: float
    breadth: float  # the mean, with no block above `tuning.MOVING`


@dataclasses.dataclass
class _Entry(Generic[Item]):
    item: Item
    planes: Planes
    change: _Change
    repeat: bool = False


def drop_repeats(
    items: Iterable[Item],
    picture: Callable[[Item], Tensor | Planes],
    detector: nn.Module | None,
    dropped: Callable[[Item], None] | None = None,
) -> Iterator[Item]:
    """The items whose `picture`, (C, H, W) or groups of such planes, is new.

    Lossy coding changes a repeat as much as slow motion changes a real frame. So a repeat is known
    by the frames around it: it is one of a short run that change far less than those on both sides,
    and by no more than noise. Footage that has just had a clear repeat is allowed more noise.

    Repeats stay in a long still, before a cut and at the end. The others are shown to `dropped`.
    Unlike the rest of the library, this waits for the device at every frame.
    """
    detector = detector or SceneCutDetector()
    recent: collections.deque[_Entry[Item]] = collections.deque()
    trusted_until = 0

    def settled(entry: _Entry[Item]) -> Iterator[Item]:
        if not entry.repeat:
            yield entry.item
        elif dropped:
            dropped(entry.item)

    for number, item in enumerate(items):
        held = picture(item)
        planes = tuple(group[None] for group in (held if isinstance(held, tuple) else (held,)))
        if not recent:
            recent.append(_Entry(item, planes, _Change(math.inf, math.inf, math.inf)))
            yield item
            continue
        guides = guide(recent[-1].planes, planes)
        recent.append(_Entry(item, planes, _measure(*guides)))
        changes = [entry.change for entry in recent]
        run = clear = _run(changes, tuning.CLEAR)
        if number < trusted_until:
            run = _run(changes, tuning.LIKELY)
        if run and not detector(*guides).item():
            trusted_until = number + tuning.TRUST if clear else trusted_until
            for n in range(run):
                recent[-2 - n].repeat = True
        if len(recent) > tuning.MOST_REPEATS + 1:
            recent.popleft()
            yield from settled(recent[0])
    for entry in list(recent)[1:]:
        yield from settled(entry)


def _measure(guide0: Tensor, guide1: Tensor) -> _Change:
    """The change between two guides. Averaging over cells first cancels much coding noise."""
    cells = F.avg_pool2d(guide1.float().sub_(guide0), tuning.CELL, ceil_mode=True)
    blocks = F.avg_pool2d(cells.abs_(), tuning.BLOCK // tuning.CELL, ceil_mode=True)
    found = blocks.mean(), blocks.max(), blocks.clamp(max=tuning.MOVING).mean()
    return _Change(*torch.stack(found).tolist())


def _run(changes: list[_Change], leeway: tuning.Leeway) -> int:
    """How many of the changes just before the last are those of repeats."""
    for start in range(len(changes) - 2):
        before, *between, after = changes[start:]
        real = _Change(*map(min, before, after))
        most_mean = min(leeway.share * real.mean, leeway.noise * tuning.mean_noise(real.breadth))
        most_peak = min(real.peak, tuning.peak_noise(real.breadth))
        if real.peak > tuning.LEAST_PEAK and all(
            change.mean < most_mean and change.peak < most_peak for change in between
        ):
            return len(between)
    return 0
