"""Closed captions and ICC profiles, which encoders take from a frame's side data.

PyAV cannot add side data to a frame, but FFmpeg's filters pass it on. So it travels on a carrier:
a tiny frame that has the side data, and is scaled up and painted over when its turn comes.
"""

import io
from collections import deque
from fractions import Fraction

import av
from PIL import Image

from torchfruc.video.colour import UNSPECIFIED
from torchfruc.video.filters import Filters
from torchfruc.video.pixels import Layout

_A53_CAPTIONS = 1  # of AVFrameSideDataType
_SIDE_DATA_KINDS = 40  # more than FFmpeg has


class CaptionQueue:
    """Holds the captions of source frames until the output reaches their time.

    One thread may call `add` while another calls `take`.
    """

    def __init__(self) -> None:
        others = (kind for kind in range(_SIDE_DATA_KINDS) if kind != _A53_CAPTIONS)
        self._to_carrier = Filters(
            ("sidedata", f"mode=select:type={_A53_CAPTIONS}"),
            *(("sidedata", f"mode=delete:type={kind}") for kind in others),
            ("setfield", "prog"),
            ("crop", "min(iw,4):min(ih,4)"),
            ("copy", ""),  # or the crop would keep the whole picture in memory
        )
        self._waiting: deque[tuple[Fraction, av.VideoFrame]] = deque()

    def add(self, frame: av.VideoFrame, time: Fraction) -> bool:
        """Queue a frame's captions, and return whether it has any."""
        carriers = self._to_carrier(frame)
        self._waiting.extend((time, carrier) for carrier in carriers)
        return bool(carriers)

    def take(self, time: Fraction) -> av.VideoFrame | None:
        """Return the next carrier, if it is due at `time`."""
        if self._waiting and self._waiting[0][0] <= time:
            return self._waiting.popleft()[1]
        return None


def profile_carrier(icc_profile: bytes) -> av.VideoFrame:
    """Return a carrier for an ICC profile, by decoding a PNG that has it."""
    png = io.BytesIO()
    Image.new("RGB", (4, 4)).save(png, "PNG", icc_profile=icc_profile)
    png.seek(0)
    with av.open(png, "r") as file:
        return next(file.decode(video=0))


class CarrierEnlarger:
    """Turns carriers into frames of a video's size and format, ready to be painted over."""

    def __init__(self, size: tuple[int, int], layout: Layout) -> None:
        scale = "scale", f"{size[0]}:{size[1]}:flags=neighbor"
        self._filters = Filters(scale, ("format", layout.name), ("copy", ""))

    def __call__(self, carrier: av.VideoFrame) -> av.VideoFrame:
        carrier.colorspace = UNSPECIFIED  # the scaler refuses rare matrices
        (frame,) = self._filters(carrier)
        frame.pict_type = 0  # or the encoder would take the source's frame type as an order
        frame.duration = 0
        return frame
