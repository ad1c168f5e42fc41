"""Motion blur as a transform."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import torch

from torchfruc.methods.memory import DEFAULT_MEMORY
from torchfruc.methods.registry import Method
from torchfruc.rate.batches import SceneCuts
from torchfruc.rate.blur import as_gamma, as_shutter, blurred
from torchfruc.rate.timeline import Number
from torchfruc.transforms.base import Clip, ClipTransform, as_range
from torchfruc.transforms.entries import Entry
from torchfruc.transforms.guesses import warn_of_doubts
from torchfruc.transforms.keys import Keys


class RandomMotionBlur(ClipTransform):
    """`motion_blur` with a random shutter. Frames keep their times, so only clips change.

    Args:
        shutter: The shortest and longest exposure, or one fixed length. The draw is uniform.
        keys: As in `UpconvertFrameRate`. Leave out a clip that is to stay sharp.
        same_on_batch: Whether one draw serves all the clips of a batch.
        gamma, method, layout, loop, scene_cuts, max_memory: As in `motion_blur`.

    Example:
        >>> clip = torch.rand(4, 3, 32, 32)
        >>> blur = RandomMotionBlur((0.5, 1), keys={"blurred": "clip"})
        >>> blur({"blurred": clip, "sharp": clip})["sharp"] is clip
        True
    """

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
        super().__init__(keys, method, layout, scene_cuts, max_memory)
        self.shutter = tuple(map(as_shutter, as_range(shutter)))
        if len(self.shutter) != 2 or self.shutter[0] > self.shutter[1]:
            raise ValueError(f"shutter must be a number or (shortest, longest), got {shutter!r}.")
        self.gamma, self.loop, self.same_on_batch = as_gamma(gamma), loop, same_on_batch

    def extra_repr(self) -> str:
        return f"shutter=({self.shutter[0]}, {self.shutter[1]})"

    def _changes(
        self, sample: Entry, clips: list[Clip], roles: dict[Entry, str] | None
    ) -> dict[Entry, Any]:
        if roles is None:
            warn_of_doubts(sample, {clip.entry: "clip" for clip in clips}, None)
        (shortest, longest), settings = self.shutter, self._settings()
        draws = torch.rand(self._draws(clips), dtype=torch.float64, device="cpu").tolist()
        shutters = [
            shortest + (longest - shortest) * Fraction(draw).limit_denominator(1000)
            for draw in draws
        ]
        made = self._sharing_cuts(
            clips, lambda clip, cuts: blurred(clip.frames, shutters, self.gamma, settings, cuts)
        )
        return {clip.entry: clip.restore(new) for clip, new in zip(clips, made, strict=True)}
