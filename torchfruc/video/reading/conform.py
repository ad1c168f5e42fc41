"""Decoded frames as planar pictures of one size and layout, cropped as a player crops them."""

import re

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from torchfruc.video.colour import ACCURATE
from torchfruc.video.errors import Losses, VideoError, check_frame_size, explained
from torchfruc.video.filters import Filters
from torchfruc.video.pixels import is_transparent, layout_of
from torchfruc.video.reading.streams import Crop

_FLOAT = re.compile(r"f(?P<bits>16|32)(?P<endian>[bl])e$")


class Conformer:
    """Repacks frames in the layout of the first, and refuses those that would lose by it.

    Args:
        name: The file, for error messages.
        first: Its first frame.
        crop: What its container hides at the edges.
        losses: Where to report changes to the samples.
        field_order: "tff", "bff" or "prog" to mark every frame so, or None to keep their marks.

    Attributes:
        layout: The planar format of the frames that come out.
        size: Their width and height.
    """

    def __init__(
        self,
        name: str,
        first: av.VideoFrame,
        crop: Crop | None,
        losses: Losses,
        field_order: str | None,
    ) -> None:
        check_frame_size(name, first.width, first.height)
        self.layout = layout_of(first.format.name)
        self.size = self._stored_size = first.width, first.height
        self._stored_format = first.format.name
        self._range = first.color_range
        self._losses = losses
        self._field_order = field_order
        self._reformatter = VideoReformatter()
        self._crop: Filters | None = None
        if crop and any(crop):
            self.size = first.width - crop.left - crop.right, first.height - crop.top - crop.bottom
            check_frame_size(name, *self.size)
            step = "crop", f"{self.size[0]}:{self.size[1]}:{crop.left}:{crop.top}:exact=1"
            self._crop = Filters(step)

    def __call__(self, name: str, frame: av.VideoFrame) -> av.VideoFrame:
        """Return a frame in `layout` and `size`. In a folder, `name` is the frame's own file."""
        if (frame.width, frame.height) != self._stored_size:
            raise VideoError(
                f"{name}: the frame size changes from {'x'.join(map(str, self._stored_size))} to "
                f"{frame.width}x{frame.height}; scale the frames to one size first"
            )
        if frame.format.name != self.layout.name:
            with explained(name, f"cannot read {frame.format.name} pixels"):
                frame = self._repacked(name, frame)
        if self._crop:
            with explained(name, "cannot crop"):
                (frame,) = self._crop(frame)
        if self._field_order and frame.interlaced_frame == (self._field_order == "prog"):
            with explained(name, "cannot mark the fields"):
                (frame,) = Filters(("setfield", self._field_order))(frame)
        return frame

    def _repacked(self, name: str, frame: av.VideoFrame) -> av.VideoFrame:
        check_depth(name, frame, self._losses)
        own = layout_of(frame.format.name)
        wanted = self.layout
        planar = self._reformatter.reformat(frame, format=own.name, threads=1)
        if own == wanted:
            return planar
        change = f"the pixel format changes from {self._stored_format} to {frame.format.name}"
        loses_alpha = is_transparent(planar) and not wanted.has_alpha
        loses_colour = own.chroma_samples > wanted.chroma_samples
        if own.bits > wanted.bits or loses_colour or loses_alpha:
            raise VideoError(f"{name}: {change}; convert the frames to one format first")
        if own.has_colour and not wanted.is_rgb:
            self._losses.refuse_if_lossless(f"{change}, so those frames must be converted")
        return planar.reformat(
            format=wanted.name,
            dst_colorspace=None if wanted.is_rgb or not own.is_rgb else "itu601",
            dst_color_range=self._range,
            interpolation=ACCURATE,
        )


def check_depth(name: str, frame: av.VideoFrame, losses: Losses) -> None:
    """Refuse samples that are out of range for video, and report floats that are only rounded."""
    floating = _FLOAT.search(frame.format.name)
    if not floating:
        bits = frame.format.components[0].bits
        if bits > 16:
            raise VideoError(f"{name}: video cannot hold {bits}-bit samples; scale them to 16 bits")
        return
    byte_order = "<" if floating["endian"] == "l" else ">"
    dtype = f"{byte_order}f{int(floating['bits']) // 8}"
    width = frame.width * len(frame.format.components) // len(frame.planes)
    for plane in frame.planes:
        samples = np.frombuffer(memoryview(plane), dtype).reshape(plane.height, -1)[:, :width]
        if not 0 <= samples.min() <= samples.max() <= 1:
            raise VideoError(
                f"{name}: samples from {samples.min():g} to {samples.max():g} would be clipped, "
                "as video holds only 0 to 1; scale or tone-map them first"
            )
    losses.of_samples("floating-point samples are rounded to integers of 16 bits")
