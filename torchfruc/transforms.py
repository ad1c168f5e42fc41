"""torchvision v2 transforms that change the frame rate or the speed of clips.

A sample is a clip, or any nesting of tuples, lists and dicts that holds one:

- Every `tv_tensors.Video` is a clip. Without one, the first tensor shaped (..., T, C, H, W) is.
- Masks, boxes and key points follow the nearest source frame, the earlier one at a tie. They need
  time as their first dimension after the clip's batch dimensions, or come as a list with an entry
  for each frame. A single mask, box or point holds for the whole clip. Other shapes are refused.
- A plain tensor or array shaped like a picture, boxes or points for each frame is refused too.
- Anything else is a label, and is left alone.
"""

import copy
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchfruc.limits import MAX_FACTOR, check_integer
from torchfruc.methods.layouts import unpack_clip
from torchfruc.methods.memory import DEFAULT_MEMORY, check_memory
from torchfruc.methods.registry import Method, get_method
from torchfruc.rate.batches import SceneCuts, as_detector
from torchfruc.rate.clips import resample
from torchfruc.rate.timeline import Number, as_factor, as_fraction

__all__ = ["RandomSpeed", "UpconvertFrameRate"]

_ANNOTATIONS = (tv_tensors.Mask, tv_tensors.BoundingBoxes, tv_tensors.KeyPoints)


class _Retime(v2.Transform):
    """Shows a whole sample at the times that a subclass chooses."""

    def __init__(
        self, method: Method, scene_cuts: SceneCuts, replace_repeats: bool, max_memory: int
    ) -> None:
        super().__init__()
        self.method, self.detector = get_method(method), as_detector(scene_cuts)
        self.replace_repeats, self.max_memory = replace_repeats, check_memory(max_memory)

    def _times(self, length: int) -> list[Fraction]:
        """The rising times to show of a clip of `length` frames, counted in those frames."""
        raise NotImplementedError

    def forward(self, *inputs: Any) -> Any:
        # The inherited method takes the first plain tensor for the picture, even if it is a label,
        # and cannot change the length of a list.
        sample = inputs[0] if len(inputs) == 1 else inputs
        clips = _find_clips(sample)
        shape = clips[0].shape
        times = self._times(shape[-4])
        nearest = [math.ceil(time - Fraction(1, 2)) for time in times]

        def retime(item: Any) -> Any:
            if any(item is clip for clip in clips):
                return _like(item, self._resample(_plain(item), times))
            if _lists_frames(item, clips):
                return type(item)(copy.deepcopy(item[index]) for index in nearest)
            if isinstance(item, _ANNOTATIONS):
                return _follow(item, shape[:-3], nearest)
            _check_label(item, shape)
            return item

        return tree_map(retime, sample, is_leaf=lambda item: _lists_frames(item, clips))

    def _resample(self, clip: Tensor, times: list[Fraction]) -> Tensor:
        return resample(
            clip,
            times,
            method=self.method,
            scene_cuts=self.detector or False,
            replace_repeats=self.replace_repeats,
            max_memory=self.max_memory,
        )


class UpconvertFrameRate(_Retime):
    """`upconvert` as a transform, with the same arguments.

    Example:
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
        scene_cuts: SceneCuts = True,
        replace_repeats: bool = False,
        max_memory: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__(method, scene_cuts, replace_repeats, max_memory)
        self.factor = as_factor(factor)

    def extra_repr(self) -> str:
        return f"factor={self.factor}"

    def _times(self, length: int) -> list[Fraction]:
        return [k / self.factor for k in range(math.floor((length - 1) * self.factor) + 1)]


class RandomSpeed(_Retime):
    """A fixed number of frames, played at a random speed from a random source frame.

    Output frame k is at source time start + k * speed, and no other frame is computed. Each call
    draws once from torch's generator, for all the clips of a sample or a batch.

    Args:
        num_frames: The length of the output.
        speed: The lowest and highest speed, or one fixed speed. The draw is log-uniform, so half
            speed is as likely as double, among the speeds that the clip is long enough for.
        method, scene_cuts, replace_repeats, max_memory: As in `upconvert`.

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
        scene_cuts: SceneCuts = True,
        replace_repeats: bool = False,
        max_memory: int = DEFAULT_MEMORY,
    ) -> None:
        super().__init__(method, scene_cuts, replace_repeats, max_memory)
        self.num_frames = check_integer("num_frames", num_frames, 1, 1 << 20)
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


def _find_clips(sample: Any) -> list[Tensor]:
    """The checked clips of a sample, all of one length."""
    leaves = tree_leaves(sample)
    tensors = [x for x in leaves if isinstance(x, Tensor) and not isinstance(x, _ANNOTATIONS)]
    clips = [x for x in tensors if isinstance(x, tv_tensors.Video)]
    clips = clips or [x for x in tensors if x.ndim >= 4][:1]
    if not clips:
        found = [f"{type(x).__name__}{_shape(x) or ''}" for x in leaves[:8]]
        raise TypeError(
            "The sample needs a clip: a tv_tensors.Video or a tensor shaped (..., T, C, H, W). "
            f"Got {', '.join(found) or 'nothing'}. Join single frames with torch.stack."
        )
    for clip in clips:
        unpack_clip(clip, "TCHW")
    if len(lengths := {clip.shape[-4] for clip in clips}) > 1:
        raise ValueError(
            f"The videos of a sample must have the same number of frames, got {sorted(lengths)}. "
            "Transform them one at a time."
        )
    return clips


def _lists_frames(item: Any, clips: list[Tensor]) -> bool:
    """Whether `item` is a list with an entry for each frame, such as that frame's boxes."""
    shape = clips[0].shape
    if type(item) not in (list, tuple) or len(item) != shape[-4]:
        return False
    leaves, kinds = tree_leaves(item), {type(entry) for entry in item if entry is not None}
    if len(kinds) > 1 or any(leaf is clip for leaf in leaves for clip in clips):
        return False
    spatial = any(isinstance(x, _ANNOTATIONS) or _is_spatial(_shape(x), shape) for x in leaves)
    if spatial and len(shape) > 4:
        raise ValueError(
            f"A list of {len(item)} annotations beside a batch shaped {tuple(shape)} could be by "
            "frame or by clip. Transform each sample before batching."
        )
    return spatial


def _follow(annotation: Tensor, frames: torch.Size, nearest: list[int]) -> Tensor:
    """The annotation of each of the `nearest` frames. `frames` is the clip's (..., T)."""
    leading = annotation.shape[: -2 if isinstance(annotation, tv_tensors.Mask) else -1]
    if leading[: len(frames)] == frames:
        index = (slice(None),) * (len(frames) - 1) + (nearest,)
        return _like(annotation, _plain(annotation)[index])
    if leading.numel() <= 1:
        return annotation
    raise ValueError(
        f"A {type(annotation).__name__} shaped {tuple(annotation.shape)} cannot be kept in step "
        f"with the clip: its shape must begin with {tuple(frames)}, one entry for each frame. Put "
        "time first, pass a list with an entry for each frame, or keep it out of this transform."
    )


def _check_label(item: Any, clip: torch.Size) -> None:
    """Refuse an array that looks like a picture, boxes or points for each frame."""
    if isinstance(item, tv_tensors.Image) and item.ndim == 3:
        return
    shape, axis = _shape(item), len(clip) - 4
    by_frame = shape[: axis + 1] == clip[:-3] and _is_spatial(shape[axis + 1 :], clip)
    if by_frame or (shape[-2:] == clip[-2:] and clip[-4] in shape[:-2]):
        raise ValueError(
            f"The sample has a {type(item).__name__} shaped {shape} beside a clip shaped "
            f"{tuple(clip)}, and it would fall out of step. Make each clip a tv_tensors.Video and "
            "each mask a tv_tensors.Mask, and pass boxes or points as a list by frame."
        )


def _is_spatial(shape: tuple[int, ...], clip: torch.Size) -> bool:
    """Whether this is the shape of one frame's picture, boxes (N, 4) or points (K, 2)."""
    return clip[-2:] in (shape[-2:], shape[:2]) or (len(shape) == 2 and shape[1] in (2, 4))


def _shape(item: Any) -> tuple[int, ...]:
    return tuple(item.shape) if isinstance(item, Tensor | np.ndarray) else ()


def _plain(tensor: Tensor) -> Tensor:
    return tensor.as_subclass(Tensor) if isinstance(tensor, tv_tensors.TVTensor) else tensor


def _like(source: Tensor, data: Tensor) -> Tensor:
    return tv_tensors.wrap(data, like=source) if isinstance(source, tv_tensors.TVTensor) else data
