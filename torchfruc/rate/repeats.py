"""Finding frames that only repeat the one before, as in animation or 24 fps stored as 30."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from torch import Tensor, nn

from torchfruc import ops
from torchfruc.stages import SceneCutDetector

Item = TypeVar("Item")

_MOST_REPEATS = 3  # a picture held for longer is a still, and meant to be one
_BLOCK = 8
_NOISE = 3 * _BLOCK * _BLOCK  # the SAD that lossy coding may add to any block of a repeat


def drop_repeats(
    items: Iterable[Item],
    picture: Callable[[Item], Tensor],
    detector: nn.Module | None,
    dropped: Callable[[Item], None] | None = None,
) -> Iterator[Item]:
    """The items whose (C, H, W) `picture` is new.

    Repeats stay in a long still, before a cut and at the end. Unlike the rest of the library, this
    waits for the device at every frame.
    """
    detector = detector or SceneCutDetector()
    shown: Tensor | None = None
    held: list[Item] = []
    repeats = 0
    for item in items:
        frame = picture(item)[None]
        if shown is not None and _alike(shown, frame):
            held.append(item)
            repeats += 1
            if repeats > _MOST_REPEATS:
                yield from held
                held.clear()
            continue
        if held and detector(shown, frame).item():
            yield from held
        elif dropped:
            for repeat in held:
                dropped(repeat)
        held.clear()
        shown, repeats = frame, 0
        yield item
    yield from held


def _alike(frame0: Tensor, frame1: Tensor) -> bool:
    costs = ops.unilateral_search(frame0, frame1, block_size=_BLOCK, search_range=0).costs
    return bool(costs.max() <= _NOISE)
