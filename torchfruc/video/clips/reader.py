"""Reading a clip at chosen times."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchvision import tv_tensors

from torchfruc.methods.registry import Method, resolve
from torchfruc.rate.clocks import MILLISECOND
from torchfruc.rate.settings import check_settings
from torchfruc.rate.timeline import Number, as_fraction
from torchfruc.video.clips.index import TOLERANCE, FrameIndex, IndexMismatchError
from torchfruc.video.clips.interpolation import Plan, plan_clip, render_plan
from torchfruc.video.clips.rgb import Size, as_size, check_dtype, read_rgb
from torchfruc.video.clips.sources import indexes

# From this many source frames a step, a pair's neighbours would double the frames to convert and
# triple the pairs to search, for a small gain.
_SPARSE_STEP = 2


def read_clip(
    source: str | os.PathLike[str],
    seconds: Iterable[Number] | Tensor,
    *,
    size: int | Sequence[int] | None = None,
    source_transform: Callable[[Any], Any] | None = None,
    method: Method = "quality",
    dtype: torch.dtype = torch.uint8,
) -> tv_tensors.Video:
    """Read the frames of a video at any times, interpolating those that the file does not have.

    Only the frames that the times need are decoded and converted. They come as a player shows them:
    upright, deinterlaced, laid over black, and with HDR mapped to the look of ordinary video.

    Args:
        source: A video file, or a folder of numbered images.
        seconds: The times, counted from the first frame, in any order. A source that has no frame
            rate, such as a folder, counts as one frame a second.
        size: The shorter side or `(height, width)`, as in torchvision's `Resize`. Given the shorter
            side, a video whose pixels are not square gets the shape that it is shown in. Without a
            size, the pixels stay as they are stored.
        source_transform: Gets the frames that were read, as one `Video`, before any are
            interpolated. It must keep their number and order. A crop here saves time.
        method: A name from `list_methods`, or a module or function called as `(frame0, frame1, t)`.
        dtype: `torch.uint8`, `torch.uint16`, or a floating-point dtype for values in [0, 1].

    Returns:
        A `tv_tensors.Video` of RGB frames, one for each time. (K, 3, H, W)

    Raises:
        ValueError: A time is outside the video.
        VideoError: The file cannot be read, or the frames that are needed are damaged.

    Example:
        >>> import tempfile
        >>> from PIL import Image
        >>> frames = [Image.new("L", (64, 48), level) for level in (100, 110, 120)]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     gif = f"{folder}/fade.gif"
        ...     frames[0].save(gif, append_images=frames[1:], duration=100, save_all=True)
        ...     clip = read_clip(gif, [0, 0.05, 0.2], size=24)
        >>> clip.shape, clip[:, 0, 0, 0].tolist()
        (torch.Size([3, 3, 24, 32]), [100, 105, 120])
    """
    reader = ClipReader.checked(size, source_transform, method, check_dtype(dtype))
    path = os.fspath(source)
    positions = partial(_positions_at, path, _as_seconds(seconds))
    return reader.render(reader.decode_anew(path, positions))


class Decoded(NamedTuple):
    """The plan of a clip, and the source frames that it needs. (N, 3, H, W)"""

    plan: Plan
    frames: Tensor


@dataclass(frozen=True)
class ClipReader:
    """The options of `read_clip`, and its two steps.

    All that can be wrong with a file shows while decoding. The user's own code runs in `render`.
    """

    size: Size
    source_transform: Callable[[Any], Any] | None
    method: Method
    dtype: torch.dtype | None

    @classmethod
    def checked(
        cls,
        size: int | Sequence[int] | None,
        source_transform: Callable[[Any], Any] | None,
        method: Method,
        dtype: torch.dtype | None,
    ) -> "ClipReader":
        """Return a reader for options as a user gave them."""
        resolve(method)
        is_usable = callable(source_transform) and not isinstance(source_transform, type)
        if source_transform is not None and not is_usable:
            raise TypeError(
                "source_transform must be a callable such as v2.RandomCrop(224), got "
                f"{source_transform!r}."
            )
        dtype = None if dtype is None else check_dtype(dtype)
        return cls(as_size(size), source_transform, method, dtype)

    def decode_anew(self, path: str, choose: Callable[[FrameIndex], Sequence[float]]) -> Decoded:
        """Decode a clip from a source that has no index yet.

        Args:
            path: The source.
            choose: Returns the clip's positions in an index. It is called again if that index
                proves wrong.
        """
        with closing(indexes(path)) as candidates:
            for index in candidates:
                positions = choose(index)
                try:
                    return self.decode(path, index, positions, with_neighbours=_is_dense(positions))
                except IndexMismatchError as error:
                    mismatch = str(error)
        raise IndexMismatchError(mismatch)

    def decode(
        self, path: str, index: FrameIndex, positions: Sequence[float], *, with_neighbours: bool
    ) -> Decoded:
        """Decode the source frames for a clip at these positions. See `plan_clip`."""
        settings = check_settings(self.method)
        plan = plan_clip(index, positions, settings, with_neighbours=with_neighbours)
        # With no times at all, one frame still tells the result's shape.
        numbers = plan.frames_needed() or [0]
        return Decoded(plan, read_rgb(path, index, numbers, self.size, self.dtype))

    def render(self, decoded: Decoded) -> tv_tensors.Video:
        """Apply the `source_transform`, and interpolate."""
        plan, frames = decoded
        if self.source_transform is not None:
            frames = _checked_result(self.source_transform(tv_tensors.Video(frames)), len(frames))
        return tv_tensors.Video(render_plan(plan, frames, check_settings(self.method)))


def _is_dense(positions: Sequence[float]) -> bool:
    steps = [later - earlier for earlier, later in itertools.pairwise(sorted(positions))]
    return not steps or median(steps) < _SPARSE_STEP - TOLERANCE


def _checked_result(frames: Any, count: int) -> Tensor:
    if not (isinstance(frames, Tensor) and frames.ndim == 4 and len(frames) == count):
        got = (
            f"shape {tuple(frames.shape)}" if isinstance(frames, Tensor) else type(frames).__name__
        )
        raise ValueError(
            f"source_transform got {count} frames and must return as many, shaped (T, C, H, W), "
            f"but it returned {got}. Change the timing or the layout after the clip is read."
        )
    return frames.as_subclass(Tensor)


def _as_seconds(seconds: Any) -> list[float]:
    listed = seconds.tolist() if isinstance(seconds, (Tensor, np.ndarray)) else seconds
    if isinstance(listed, str) or not isinstance(listed, Iterable):
        raise TypeError(f"seconds must be a list of times, such as [1.5, 1.6], got {seconds!r}.")
    return [float(as_fraction(time, "Each time")) for time in listed]


def _positions_at(path: str, seconds: list[float], index: FrameIndex) -> list[float]:
    rate = float(index.rate or 1)
    end = index.positions[-1] + 1  # the last frame is shown for a while too
    positions = []
    for time in seconds:
        position = _onto_frame(index, time * rate, _rounding_error(index, time) * rate)
        if not 0 <= position <= end + TOLERANCE:
            raise ValueError(
                f"{path}: seconds must lie from 0 to the video's end at {end / rate:g}, got "
                f"{time:g}."
            )
        positions.append(position)
    return positions


def _rounding_error(index: FrameIndex, time: float) -> float:
    """Return by how many seconds float32 or the file's clock may have changed a frame's time."""
    error = TOLERANCE + abs(time) / 2**23
    if index.rounded_to is None:
        return error
    tick = float(index.rounded_to)
    is_timestamp = abs(math.remainder(time, tick)) <= error
    return max(error, 0.99 * max(float(MILLISECOND), tick if is_timestamp else 0))


def _onto_frame(index: FrameIndex, position: float, error: float) -> float:
    """Return the position of a source frame if one is within `error`, or else `position`."""
    error = min(error, 0.25)
    number = index.frame_at(position + error)
    is_near = number >= 0 and position - index.positions[number] <= error
    return index.positions[number] if is_near else position
