"""Motion blur as a transform."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from torchfruc.methods.memory import DEFAULT_MEMORY
from torchfruc.methods.registry import Method
from torchfruc.rate.batches import SceneCuts
from torchfruc.rate.blur import as_gamma, as_shutter, blurred, refuse_transparency
from torchfruc.rate.timeline import Number
from torchfruc.transforms.base import Clip, ClipTransform, Draw, as_range
from torchfruc.transforms.entries import Entry
from torchfruc.transforms.keys import Keys, Roles


class RandomMotionBlur(ClipTransform):
    """Blur clips as `motion_blur` does, with a random shutter.

    Frames keep their times, so only the clips of a sample change.

    Args:
        shutter: The shortest and longest exposure in source intervals, or one fixed length. The
            draw is uniform, and comes from torch's generator.
        keys: As in `UpconvertFrameRate`. A clip that they leave out stays sharp, even a `Video`.
        same_on_batch: Whether one draw serves all the clips of a batch.
        gamma: Values are raised to this power to give linear light. Pass 1 if they are linear
            or normalised.
        method: As in `motion_blur`, and so are `layout`, `loop`, `scene_cuts` and `max_memory`.

    Example:
        >>> import torch
        >>> clip = torch.rand(4, 3, 32, 32)
        >>> blur = RandomMotionBlur((0.5, 1), keys={"blurred": "clip"})
        >>> blur({"blurred": clip, "sharp": clip})["sharp"] is clip
        True
    """

    _changes_time = False
    _numbers_per_draw = 1

    def __init__(
        self,
        shutter: Number | Sequence[Number] = (0.0, 1.0),
        *,
        keys: Keys | None = None,
        same_on_batch: bool = True,
        gamma: float = 2.2,
        method: Method = "quality",
        layout: str | None = None,
        loop: bool = False,
        scene_cuts: SceneCuts = True,
        max_memory: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__(
            keys=keys,
            same_on_batch=same_on_batch,
            method=method,
            layout=layout,
            loop=loop,
            scene_cuts=scene_cuts,
            max_memory=max_memory,
        )
        self.shutter = tuple(map(as_shutter, as_range(shutter)))
        if len(self.shutter) != 2 or self.shutter[0] > self.shutter[1]:
            raise ValueError(f"shutter must be a number or (shortest, longest), got {shutter!r}.")
        self.gamma = as_gamma(gamma)

    def extra_repr(self) -> str:
        return f"shutter=({self.shutter[0]}, {self.shutter[1]})"

    def _apply_to(self, clips: list[Clip], timed: Roles, draws: list[Draw]) -> dict[Entry, Any]:
        shortest, longest = self.shutter
        # A small denominator keeps the arithmetic on the exposures' times cheap.
        shares = [Fraction(draw[0]).limit_denominator(1000) for draw in draws]
        shutters = [shortest + (longest - shortest) * share for share in shares]
        changes = {}
        for clip, cuts in self._in_turn(clips):
            refuse_transparency(clip.entry.item)
            frames = blurred(clip.frames.whole(), shutters, self.gamma, self._settings(clip), cuts)
            changes[clip.entry] = clip.frames.restore(frames)
        return changes
