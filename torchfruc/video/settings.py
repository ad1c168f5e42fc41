"""The options of `convert`, checked once and passed on as one record."""

from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING

from torchfruc.rate.timeline import as_factor, as_fps
from torchfruc.video.errors import VideoError
from torchfruc.video.writing.encoders import Encoding

if TYPE_CHECKING:
    import torch

    from torchfruc.video.resampler import Resampler

Rate = Fraction | float | str
"""A factor or a frame rate, such as 2, 59.94 or "60000/1001"."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to convert a video. `convert` describes the fields."""

    factor: Fraction | None
    fps: Fraction | None
    method: "str | torch.nn.Module"
    device: "str | torch.device"
    scene_cuts: bool
    cut_threshold: float | None
    replace_repeats: bool
    slow_motion: bool
    loop: bool | None
    deinterlace: bool
    stream: int | None
    codec: str | None
    quality: float | None
    lossless: bool
    encoder_options: dict[str, object]
    format: str | None
    size: str | None
    pixel_format: str | None
    input_fps: Fraction | None
    missing_frames: str
    overwrite: bool
    progress: bool

    def __post_init__(self) -> None:
        if (self.factor is None) == (self.fps is None):
            raise VideoError("give either a factor or a frame rate (fps), not both or neither")
        if self.missing_frames not in ("error", "interpolate", "ignore"):
            raise VideoError(
                f"--missing-frames takes error, interpolate or ignore, not {self.missing_frames!r}"
            )
        self.encoding.check()

    @property
    def encoding(self) -> Encoding:
        """The settings that concern the encoder."""
        return Encoding(self.codec, self.quality, self.lossless, self.encoder_options)

    def resampler(self) -> "Resampler":
        """Build the interpolator for one video. This loads torch, which takes seconds."""
        from torchfruc.video.resampler import Resampler

        return Resampler(
            method=self.method,
            device=self.device,
            scene_cuts=self.scene_cuts,
            cut_threshold=self.cut_threshold,
            replace_repeats=self.replace_repeats,
        )


def exact_factor(factor: Rate | None) -> Fraction | None:
    """Return a factor as a checked fraction, or None if it is not given."""
    return None if factor is None else as_factor(factor)


def exact_fps(fps: Rate | None) -> Fraction | None:
    """Return a frame rate as a checked fraction, or None if it is not given."""
    return None if fps is None else as_fps(fps)
