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
    """How much a frame differs from the one before, in 8-bit levels, over its blocks."""

    mean: float
    peak: float
    breadth: float  # the mean, with no block above `tuning.MOVING`


@dataclasses.dataclass
class _Recent(Generic[Item]):
    """A frame that is held back until it is known whether it is a repeat."""

    item: Item
    planes: Planes
    change: _Change
    is_repeat: bool = False


def drop_repeats(
    items: Iterable[Item],
    picture: Callable[[Item], Tensor | Planes],
    detector: nn.Module | None,
    dropped: Callable[[Item], None] | None = None,
) -> Iterator[Item]:
    """Yield the items that show a new picture.

    Lossy coding changes a repeat as much as slow motion changes a real frame. So a repeat is known
    by the frames around it: it is one of a short run that change far less than those on both sides,
    and by no more than noise. Footage that has just had a clear repeat is allowed more noise.

    Repeats stay in a long still, before a cut and at the end. Unlike the rest of the library, this
    waits for the device at every frame.

    Args:
        items: Frames, or anything that stands for them, in order of time.
        picture: Gives an item's frame, as (C, H, W) or as groups of such planes.
        detector: Finds scene cuts. The default detector stands in for None.
        dropped: Is called with each item that is left out.
    """
    detector = detector or SceneCutDetector()
    recent: collections.deque[_Recent[Item]] = collections.deque()
    lenient_until = 0

    def release(frame: _Recent[Item]) -> Iterator[Item]:
        if not frame.is_repeat:
            yield frame.item
        elif dropped:
            dropped(frame.item)

    for number, item in enumerate(items):
        planes = _as_batch(picture(item))
        if not recent:
            recent.append(_Recent(item, planes, _Change(math.inf, math.inf, math.inf)))
            yield item
            continue
        guides = guide(recent[-1].planes, planes)
        recent.append(_Recent(item, planes, _measure_change(*guides)))

        changes = [frame.change for frame in recent]
        clear_repeats = _count_repeats(changes, tuning.CLEAR)
        is_lenient = number < lenient_until
        repeats = _count_repeats(changes, tuning.LIKELY) if is_lenient else clear_repeats
        if repeats and not detector(*guides).item():
            if clear_repeats:
                lenient_until = number + tuning.TRUST
            for back in range(repeats):
                recent[-2 - back].is_repeat = True

        # The oldest frame has been released already, and is only kept to be compared with.
        if len(recent) > tuning.MOST_REPEATS + 1:
            recent.popleft()
            yield from release(recent[0])
    for frame in list(recent)[1:]:
        yield from release(frame)


def _as_batch(picture: Tensor | Planes) -> Planes:
    groups = picture if isinstance(picture, tuple) else (picture,)
    return tuple(group[None] for group in groups)


def _measure_change(guide0: Tensor, guide1: Tensor) -> _Change:
    # Averaging the signed difference over small cells first cancels much coding noise.
    cells = F.avg_pool2d(guide1.float().sub_(guide0), tuning.CELL, ceil_mode=True)
    blocks = F.avg_pool2d(cells.abs_(), tuning.BLOCK // tuning.CELL, ceil_mode=True)
    measures = blocks.mean(), blocks.max(), blocks.clamp(max=tuning.MOVING).mean()
    return _Change(*torch.stack(measures).tolist())


def _count_repeats(changes: list[_Change], leeway: tuning.Leeway) -> int:
    """Return how many of the changes just before the last one are those of repeats."""
    for start in range(len(changes) - 2):
        before, *between, after = changes[start:]
        real = _Change(*map(min, before, after))  # the lesser of the two real changes around them
        most_mean = min(leeway.share * real.mean, leeway.noise * tuning.mean_noise(real.breadth))
        most_peak = min(real.peak, tuning.peak_noise(real.breadth))
        is_noise = all(change.mean < most_mean and change.peak < most_peak for change in between)
        if real.peak > tuning.LEAST_PEAK and is_noise:
            return len(between)
    return 0
