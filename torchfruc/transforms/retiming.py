"""The transforms: each chooses times, and shows a whole sample at them."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from torchfruc._inputs.containers import TensorStack
from torchfruc._utils.limits import MAX_FACTOR, check_integer
from torchfruc.methods.memory import DEFAULT_MEMORY
from torchfruc.methods.registry import Method
from torchfruc.rate.batches import SceneCuts
from torchfruc.rate.schedule import Cuts, render_clip
from torchfruc.rate.timeline import Number, as_factor, as_fraction, even_times
from torchfruc.transforms.base import Clip, ClipTransform, as_range
from torchfruc.transforms.entries import Entry
from torchfruc.transforms.follower import Follower
from torchfruc.transforms.guesses import guess_roles, warn_of_doubts
from torchfruc.transforms.keys import Keys

_MOST_FRAMES = 1 << 20


class _Retime(ClipTransform):
    """Shows a whole sample at the times that a subclass chooses."""

    annotations = "nearest"  # for pickles that lack these
    hold_last = False

    def _set_options(self, annotations: str, alpha: bool, replace_repeats: bool) -> None:
        if annotations not in ("nearest", "interpolate"):
            raise ValueError(f"annotations must be nearest or interpolate, got {annotations!r}.")
        self.annotations, self.alpha, self.replace_repeats = annotations, alpha, replace_repeats

    def _times(self, length: int) -> list[Fraction]:
        """The times to show of a clip of `length` frames, counted in those frames."""
        raise NotImplementedError

    def _changes(
        self, sample: Entry, clips: list[Clip], roles: dict[Entry, str] | None
    ) -> dict[Entry, Any]:
        shape = clips[0].frames.shape
        if roles is None:
            roles = guess_roles(sample, [clip.entry for clip in clips], shape)
            warn_of_doubts(sample, roles, shape)
        times = [self._times(shape[-4]) for _ in range(self._draws(clips))]
        settings, move = self._settings(), self.annotations == "interpolate"

        def show(clip: Clip, cuts: Cuts | None) -> tuple[Tensor, Follower]:
            follower = Follower(clip.frames, times, move=move)
            watched = clip is clips[0] and (move or self.replace_repeats)
            watch = follower.watch if watched else None
            return render_clip(TensorStack(clip.frames), times, settings, cuts, watch), follower

        shown, (follower, *_) = zip(*self._sharing_cuts(clips, show), strict=True)
        new = {clip.entry: clip.restore(frames) for clip, frames in zip(clips, shown, strict=True)}
        return new | {e: follower.follow(e, role) for e, role in roles.items() if role != "clip"}


class UpconvertFrameRate(_Retime):
    """`upconvert` as a transform, with the same arguments.

    Args:
        keys: The role of each timed entry of a sample: `"clip"`, `"mask"`, `"boxes"`,
            `"keypoints"`, `"linear"`, `"nearest"` or `"rotation"`. An entry goes by its key, field
            or position, or by a path such as `"obs.front"`. Without `keys`, the roles are guessed.
        annotations: `"nearest"` gives each new frame the masks, boxes and key points of the nearest
            source frame. `"interpolate"` moves masks along the motion and the others between their
            positions, except across a cut or where objects cannot be paired.

    Example:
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
        annotations: str = "nearest",
        layout: str | None = None,
        loop: bool = False,
        hold_last: bool = False,
        alpha: bool = False,
        scene_cuts: SceneCuts = True,
        replace_repeats: bool = False,
        max_memory: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__(keys, method, layout, scene_cuts, max_memory)
        self._set_options(annotations, alpha, replace_repeats)
        self.factor, self.loop, self.hold_last = as_factor(factor), loop, hold_last

    def extra_repr(self) -> str:
        return f"factor={self.factor}"

    def _times(self, length: int) -> list[Fraction]:
        return even_times(length, self.factor, self.loop, self.hold_last)


class UniformTemporalResample(_Retime):
    """Exactly `num_frames` frames, evenly spaced from the first source frame to the last.

    torchvision's `UniformTemporalSubsample` picks source frames, so its steps are uneven.

    Args:
        num_frames: The length of the output, shorter or longer than the clip.
        keys, annotations: As in `UpconvertFrameRate`.
        loop: Whether to space the frames round a loop, in which the last moves on to the first.
        method, layout, alpha, scene_cuts, replace_repeats, max_memory: As in `upconvert`.

    Example:
        >>> UniformTemporalResample(9)(torch.zeros(20, 3, 32, 32)).shape
        torch.Size([9, 3, 32, 32])
    """

    def __init__(
        self,
        num_frames: int,
        *,
        keys: Keys | None = None,
        method: Method = "quality",
        annotations: str = "nearest",
        layout: str | None = None,
        loop: bool = False,
        alpha: bool = False,
        scene_cuts: SceneCuts = True,
        replace_repeats: bool = False,
        max_memory: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__(keys, method, layout, scene_cuts, max_memory)
        self._set_options(annotations, alpha, replace_repeats)
        self.num_frames, self.loop = check_integer("num_frames", num_frames, 1, _MOST_FRAMES), loop

    def extra_repr(self) -> str:
        return f"num_frames={self.num_frames}"

    def _times(self, length: int) -> list[Fraction]:
        span, steps = (length, self.num_frames) if self.loop else (length - 1, self.num_frames - 1)
        return [Fraction(k * span, max(steps, 1)) for k in range(self.num_frames)]


class RandomSpeed(_Retime):
    """A fixed number of frames, played at a random speed from a random source frame.

    Output frame k is at source time start + k * speed, and no other frame is computed. The draws
    are from torch's generator, and all the clips of a sample share them.

    Args:
        num_frames: The length of the output.
        speed: The lowest and highest speed, or one fixed speed. The draw is log-uniform, so half
            speed is as likely as double, among the speeds that the clip is long enough for.
        same_on_batch: Whether one draw serves a whole batch. If not, each of its clips has its own.
        keys, annotations: As in `UpconvertFrameRate`.
        method, layout, alpha, scene_cuts, replace_repeats, max_memory: As in `upconvert`.

    Example:
        >>> RandomSpeed(8, speed=(0.5, 2))(torch.zeros(20, 3, 32, 32)).shape
        torch.Size([8, 3, 32, 32])
    """

    def __init__(
        self,
        num_frames: int,
        *,
        speed: Number | Sequence[Number] = (0.5, 2),
        same_on_batch: bool = True,
        keys: Keys | None = None,
        method: Method = "quality",
        annotations: str = "nearest",
        layout: str | None = None,
        alpha: bool = False,
        scene_cuts: SceneCuts = True,
        replace_repeats: bool = False,
        max_memory: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__(keys, method, layout, scene_cuts, max_memory)
        self._set_options(annotations, alpha, replace_repeats)
        self.num_frames = check_integer("num_frames", num_frames, 1, _MOST_FRAMES)
        ends, self.same_on_batch = as_range(speed), same_on_batch
        self.speed = tuple(as_fraction(end, "speed") for end in ends)
        if len(ends) != 2 or not 0 < self.speed[0] <= self.speed[1] <= MAX_FACTOR:
            raise ValueError(
                f"speed must be a number or (lowest, highest), above 0 and at most {MAX_FACTOR}; "
                f"got {speed!r}."
            )

    def extra_repr(self) -> str:
        return f"num_frames={self.num_frames}, speed=({self.speed[0]}, {self.speed[1]})"

    def _times(self, length: int) -> list[Fraction]:
        (lowest, highest), steps = self.speed, self.num_frames - 1
        if steps * lowest > length - 1:
            raise ValueError(
                f"{self.num_frames} frames at speed {float(lowest):g} need a clip of at least "
                f"{math.ceil(steps * lowest) + 1} frames, got {length}. Pass longer clips, or "
                "lower num_frames or speed."
            )
        if steps * highest > length - 1:
            highest = Fraction(length - 1, steps)
        pace, place = torch.rand(2, dtype=torch.float64, device="cpu").tolist()
        speed = min(lowest * Fraction(float(highest / lowest) ** pace), highest)
        start = math.floor(Fraction(place) * (length - math.ceil(steps * speed)))
        return [start + k * speed for k in range(self.num_frames)]
