"""The transforms that choose times, and show a whole sample at them."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from torchfruc._inputs.containers import FrameStack
from torchfruc._utils.limits import MAX_FACTOR, check_integer
from torchfruc.methods.memory import DEFAULT_MEMORY
from torchfruc.methods.registry import Method
from torchfruc.rate.batches import SceneCuts
from torchfruc.rate.clips import times_at_factor
from torchfruc.rate.schedule import render_clip
from torchfruc.rate.timeline import Number, as_factor, as_fraction
from torchfruc.transforms.base import Clip, ClipTransform, Draw, as_range
from torchfruc.transforms.entries import Entry
from torchfruc.transforms.keys import Keys, Roles
from torchfruc.transforms.resampler import TargetResampler

_MOST_FRAMES = 1 << 20


class _Retime(ClipTransform):
    """Shows a whole sample at the times that a subclass chooses."""

    def __init__(self, *, annotations: str, **options: Any) -> None:
        super().__init__(**options)
        if annotations not in ("nearest", "interpolate"):
            raise ValueError(f"annotations must be nearest or interpolate, got {annotations!r}.")
        self.annotations = annotations

    def _times(self, clip: FrameStack, draw: Draw) -> list[Fraction]:
        """Return the times to show of a clip, counted in its frames."""
        raise NotImplementedError

    def _apply_to(self, clips: list[Clip], timed: Roles, draws: list[Draw]) -> dict[Entry, Any]:
        times = [self._times(clips[0].frames, draw) for draw in draws]
        changes = {}
        resampler = None
        for clip, cuts in self._in_turn(clips):
            settings = self._settings(clip)
            watch = None
            if timed and clip is clips[0]:  # the other entries follow the first clip
                moves = self.annotations == "interpolate" and not settings.method.copies_frames
                resampler = TargetResampler(timed, clip.frames, times, moves=moves)
                watch = resampler.watch
            frames = render_clip(clip.frames, times, settings, cuts, watch)
            changes[clip.entry] = clip.frames.restore(frames)
        return changes if resampler is None else changes | resampler.resample()


class UpconvertFrameRate(_Retime):
    """Raise the frame rate of a sample's clips as `upconvert` does, and keep its labels in step.

    It is called on a sample, and returns one of the same structure. The input is never changed.

    Args:
        factor: The new rate over the old one, such as 2, 2.5 or `"5/2"`.
        keys: The role of each timed entry of a sample: `"clip"`, `"mask"`, `"boxes"`,
            `"keypoints"`, `"linear"`, `"nearest"`, `"rotation"` or `"static"`. An entry goes by its
            key, field or position, or by a path such as `"obs.front"`. Typed entries need no key,
            and all others stay as they are. Without `keys`, an entry that could be timed, and whose
            role is not plain, is an error.
        annotations: `"interpolate"` moves masks along the motion, and boxes and key points between
            their positions. `"nearest"` gives each new frame those of the nearest source frame.
        method: As in `upconvert`, and so are `layout`, `loop`, `hold_last`, `alpha`, `scene_cuts`,
            `replace_repeats` and `max_memory`.

    Example:
        >>> import torch
        >>> from torchvision import tv_tensors
        >>> video = tv_tensors.Video(torch.zeros(5, 3, 32, 32))
        >>> video, label = UpconvertFrameRate(2)(video, 7)
        >>> type(video).__name__, len(video), label
        ('Video', 9, 7)
    """

    def __init__(
        self,
        factor: Number = 2,
        *,
        keys: Keys | None = None,
        method: Method = "quality",
        annotations: str = "interpolate",
        layout: str | None = None,
        loop: bool = False,
        hold_last: bool = False,
        alpha: bool = False,
        scene_cuts: SceneCuts = True,
        replace_repeats: bool = False,
        max_memory: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__(
            keys=keys,
            method=method,
            annotations=annotations,
            layout=layout,
            loop=loop,
            alpha=alpha,
            scene_cuts=scene_cuts,
            replace_repeats=replace_repeats,
            max_memory=max_memory,
        )
        self.factor = as_factor(factor)
        self.hold_last = hold_last

    def extra_repr(self) -> str:
        return f"factor={self.factor}"

    def _times(self, clip: FrameStack, draw: Draw) -> list[Fraction]:
        return times_at_factor(clip, self.factor, self.loop, self.hold_last)


class UniformTemporalResample(_Retime):
    """Give exactly `num_frames` frames, evenly spaced from the first source frame to the last.

    torchvision's `UniformTemporalSubsample` picks source frames, so its steps are uneven.

    Args:
        num_frames: The length of the output, shorter or longer than the clip.
        keys: As in `UpconvertFrameRate`, and so is `annotations`.
        loop: Whether to space the frames round a loop, in which the last moves on to the first.
        method: As in `upconvert`, and so are `layout`, `alpha`, `scene_cuts`, `replace_repeats`
            and `max_memory`.

    Example:
        >>> import torch
        >>> UniformTemporalResample(9)(torch.zeros(20, 3, 32, 32)).shape
        torch.Size([9, 3, 32, 32])
    """

    def __init__(
        self,
        num_frames: int,
        *,
        keys: Keys | None = None,
        method: Method = "quality",
        annotations: str = "interpolate",
        layout: str | None = None,
        loop: bool = False,
        alpha: bool = False,
        scene_cuts: SceneCuts = True,
        replace_repeats: bool = False,
        max_memory: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__(
            keys=keys,
            method=method,
            annotations=annotations,
            layout=layout,
            loop=loop,
            alpha=alpha,
            scene_cuts=scene_cuts,
            replace_repeats=replace_repeats,
            max_memory=max_memory,
        )
        self.num_frames = check_integer("num_frames", num_frames, 1, _MOST_FRAMES)

    def extra_repr(self) -> str:
        return f"num_frames={self.num_frames}"

    def _times(self, clip: FrameStack, draw: Draw) -> list[Fraction]:
        clip.reserve(self.num_frames)
        length = clip.shape[-4]
        if self.loop:
            step = Fraction(length, self.num_frames)
        else:
            step = Fraction(length - 1, max(self.num_frames - 1, 1))
        return [k * step for k in range(self.num_frames)]


class RandomSpeed(_Retime):
    """Give a fixed number of frames, played at a random speed from a random source frame.

    Output frame k is at source time start + k * speed, and no other frame is computed. The draws
    are from torch's generator, and all the clips of a sample share them.

    Args:
        num_frames: The length of the output.
        speed: The lowest and highest speed, or one fixed speed. The draw is log-uniform, so half
            speed is as likely as double, among the speeds that the clip is long enough for.
        same_on_batch: Whether one draw serves a whole batch. If not, each of its clips has its own.
        keys: As in `UpconvertFrameRate`, and so is `annotations`.
        method: As in `upconvert`, and so are `layout`, `alpha`, `scene_cuts`, `replace_repeats`
            and `max_memory`.

    Example:
        >>> import torch
        >>> RandomSpeed(8, speed=(0.5, 2))(torch.zeros(20, 3, 32, 32)).shape
        torch.Size([8, 3, 32, 32])
    """

    _numbers_per_draw = 2  # for the speed and the start

    def __init__(
        self,
        num_frames: int,
        *,
        speed: Number | Sequence[Number] = (0.5, 2),
        same_on_batch: bool = True,
        keys: Keys | None = None,
        method: Method = "quality",
        annotations: str = "interpolate",
        layout: str | None = None,
        alpha: bool = False,
        scene_cuts: SceneCuts = True,
        replace_repeats: bool = False,
        max_memory: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__(
            keys=keys,
            method=method,
            annotations=annotations,
            layout=layout,
            same_on_batch=same_on_batch,
            alpha=alpha,
            scene_cuts=scene_cuts,
            replace_repeats=replace_repeats,
            max_memory=max_memory,
        )
        self.num_frames = check_integer("num_frames", num_frames, 1, _MOST_FRAMES)
        self.speed = tuple(as_fraction(end, "speed") for end in as_range(speed))
        if len(self.speed) != 2 or not 0 < self.speed[0] <= self.speed[1] <= MAX_FACTOR:
            raise ValueError(
                f"speed must be a number or (lowest, highest), above 0 and at most {MAX_FACTOR}; "
                f"got {speed!r}."
            )

    def extra_repr(self) -> str:
        return f"num_frames={self.num_frames}, speed=({self.speed[0]}, {self.speed[1]})"

    def _times(self, clip: FrameStack, draw: Draw) -> list[Fraction]:
        lowest, highest = self.speed
        length = clip.shape[-4]
        steps = self.num_frames - 1
        if steps * lowest > length - 1:
            raise ValueError(
                f"{self.num_frames} frames at speed {float(lowest):g} need a clip of at least "
                f"{math.ceil(steps * lowest) + 1} frames, got {length}. Pass longer clips, or "
                "lower num_frames or speed."
            )
        if steps * highest > length - 1:
            highest = Fraction(length - 1, steps)
        clip.reserve(self.num_frames)
        speed_draw, start_draw = draw
        # The power is a float, whose rounding could otherwise take the last frame past the end.
        speed = min(lowest * Fraction(float(highest / lowest) ** speed_draw), highest)
        start = math.floor(Fraction(start_draw) * (length - math.ceil(steps * speed)))
        return [start + k * speed for k in range(self.num_frames)]
