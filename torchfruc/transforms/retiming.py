"""The transforms: each chooses times, and shows a whole sample at them."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import torch
from torchvision.transforms import v2

from torchfruc.limits import MAX_FACTOR, check_integer
from torchfruc.methods.alpha import Premultiplied
from torchfruc.methods.layouts import channel_dim
from torchfruc.methods.memory import DEFAULT_MEMORY, check_memory
from torchfruc.methods.registry import Method, get_method, resolve
from torchfruc.rate.batches import SceneCuts, as_detector
from torchfruc.rate.schedule import Watcher, frames_at
from torchfruc.rate.timeline import Number, as_factor, as_fraction, even_times
from torchfruc.transforms.follower import Follower
from torchfruc.transforms.samples import Clip, find_clips, like, lists_frames, walk, warn_of_lists

_MOST_FRAMES = 1 << 20


class _Retime(v2.Transform):
    """Shows a whole sample at the times that a subclass chooses."""

    annotations = "nearest"  # for pickles that lack these
    layout: str | None = None
    loop = alpha = False

    def __init__(
        self,
        method: Method,
        annotations: str,
        layout: str | None,
        alpha: bool,
        scene_cuts: SceneCuts,
        replace_repeats: bool,
        max_memory: int,
    ) -> None:
        super().__init__()
        if annotations not in ("nearest", "interpolate"):
            raise ValueError(f"annotations must be nearest or interpolate, got {annotations!r}.")
        channel_dim(layout)
        self.annotations, self.layout, self.alpha = annotations, layout, alpha
        self.method, self.detector = get_method(method), as_detector(scene_cuts)
        self.replace_repeats, self.max_memory = replace_repeats, check_memory(max_memory)

    def _times(self, length: int) -> list[Fraction]:
        """The times to show of a clip of `length` frames, counted in those frames."""
        raise NotImplementedError

    def forward(self, *inputs: Any) -> Any:
        # The inherited method takes the first plain tensor for the picture, even if it is a label,
        # and cannot change the length of a list.
        clips = find_clips(dict(enumerate(inputs)), self.layout)
        times = self._times(clips[0].frames.shape[-4])
        follower = Follower(clips[0].frames, times)
        watch = follower.watch if self.annotations == "interpolate" else None
        new = {id(c.item): self._show(c, times, watch if c is clips[0] else None) for c in clips}

        def retime(item: Any) -> Any:
            if id(item) in new:
                return new[id(item)]
            return follower.entries(item) if lists_frames(item, clips) else follower.leaf(item)

        def is_leaf(item: Any) -> bool:
            return id(item) in new or lists_frames(item, clips)

        outputs = tuple(walk(retime, item, is_leaf) for item in inputs)
        warn_of_lists(inputs, clips)
        return outputs[0] if len(inputs) == 1 else outputs

    def _show(self, clip: Clip, times: list[Fraction], watch: Watcher | None) -> Any:
        method = resolve(self.method)
        frames = frames_at(
            clip.frames,
            times,
            Premultiplied(method) if self.alpha else method,
            self.detector,
            loop=self.loop,
            replace_repeats=self.replace_repeats,
            max_memory=self.max_memory,
            watch=watch,
        )
        if isinstance(clip.item, list | tuple):
            kind = list if isinstance(clip.item, list) else tuple
            return kind(like(clip.item[0], frame) for frame in clip.restore(frames))
        return like(clip.item, clip.restore(frames))


class UpconvertFrameRate(_Retime):
    """`upconvert` as a transform, with the same arguments.

    Args:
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
        method: Method = "quality",
        annotations: str = "nearest",
        layout: str | None = None,
        loop: bool = False,
        alpha: bool = False,
        scene_cuts: SceneCuts = True,
        replace_repeats: bool = False,
        max_memory: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__(
            method, annotations, layout, alpha, scene_cuts, replace_repeats, max_memory
        )
        self.factor, self.loop = as_factor(factor), loop

    def extra_repr(self) -> str:
        return f"factor={self.factor}"

    def _times(self, length: int) -> list[Fraction]:
        return even_times(length, self.factor, self.loop)


class UniformTemporalResample(_Retime):
    """Exactly `num_frames` frames, evenly spaced from the first source frame to the last.

    torchvision's `UniformTemporalSubsample` picks source frames, so its steps are uneven.

    Args:
        num_frames: The length of the output, shorter or longer than the clip.
        annotations: As in `UpconvertFrameRate`.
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
        method: Method = "quality",
        annotations: str = "nearest",
        layout: str | None = None,
        loop: bool = False,
        alpha: bool = False,
        scene_cuts: SceneCuts = True,
        replace_repeats: bool = False,
        max_memory: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__(
            method, annotations, layout, alpha, scene_cuts, replace_repeats, max_memory
        )
        self.num_frames, self.loop = check_integer("num_frames", num_frames, 1, _MOST_FRAMES), loop

    def extra_repr(self) -> str:
        return f"num_frames={self.num_frames}"

    def _times(self, length: int) -> list[Fraction]:
        span, steps = (length, self.num_frames) if self.loop else (length - 1, self.num_frames - 1)
        return [Fraction(k * span, max(steps, 1)) for k in range(self.num_frames)]


class RandomSpeed(_Retime):
    """A fixed number of frames, played at a random speed from a random source frame.

    Output frame k is at source time start + k * speed, and no other frame is computed. Each call
    draws once from torch's generator, for all the clips of a sample or a batch.

    Args:
        num_frames: The length of the output.
        speed: The lowest and highest speed, or one fixed speed. The draw is log-uniform, so half
            speed is as likely as double, among the speeds that the clip is long enough for.
        annotations: As in `UpconvertFrameRate`.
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
        method: Method = "quality",
        annotations: str = "nearest",
        layout: str | None = None,
        alpha: bool = False,
        scene_cuts: SceneCuts = True,
        replace_repeats: bool = False,
        max_memory: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__(
            method, annotations, layout, alpha, scene_cuts, replace_repeats, max_memory
        )
        self.num_frames = check_integer("num_frames", num_frames, 1, _MOST_FRAMES)
        ends: Any = speed if isinstance(speed, tuple | list) else (speed, speed)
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
