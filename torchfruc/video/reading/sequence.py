"""A folder of images, read as the frames of one video."""

from contextlib import closing
from fractions import Fraction
from itertools import chain
from pathlib import Path

from torchfruc.video.errors import Losses, VideoError
from torchfruc.video.reading import viewer
from torchfruc.video.reading.folders import frame_positions, list_frames
from torchfruc.video.reading.opening import Frames, open_file
from torchfruc.video.reading.streams import exact

_ROUNDED_DPI = 0.005  # a pixel shape this close to 1 comes from a resolution that was rounded


class ImageSequence:
    """The images of a folder, in numeric order.

    Args:
        folder: The folder.
        losses: Where to report changes to the samples.
        missing_frames: As in `VideoReader`.
        keep_profile: As in `VideoReader`.

    Attributes:
        files: The images.
        positions: Where in time each image belongs, counted in frames.
        icc_profile: The profile that all the images share, if their samples stay in it.
        common_look: The type that the images are converted to, or None if they need no converting.
        current_file: The image that is being read, for error messages.
        pixel_shape: A pixel's width over its height. It is known once a frame has been read.
    """

    def __init__(
        self, folder: Path, losses: Losses, *, missing_frames: str, keep_profile: bool
    ) -> None:
        self._losses = losses
        self.files = list_frames(folder)
        self.positions = _positions(folder, self.files, missing_frames)
        self.icc_profile = viewer.shared_profile(self.files) if keep_profile else None
        to_srgb = not (losses.lossless or self.icc_profile)
        self.common_look = viewer.common_look(self.files, to_srgb=to_srgb)
        self.current_file = self.files[0]
        self.pixel_shape = Fraction(1)

    def has_missing_frames(self) -> bool:
        """Return whether the numbers in the names have a gap."""
        return frame_positions(self.files, only_if_counted=False)[-1] >= len(self.files)

    def frames(self) -> Frames:
        """Decode the images. They get timestamps only if there are gaps to keep open."""
        has_gaps = self.positions[-1] >= len(self.files)
        for path, position in zip(self.files, self.positions, strict=True):
            self.current_file = path
            for frame in self._converted(path):
                frame.pts = position if has_gaps else None
                frame.duration = 0
                yield frame

    def _converted(self, path: Path) -> Frames:
        with closing(self._as_stored(path)) as frames:
            if self.common_look:
                yield viewer.shown(path, frames, self.common_look, self._losses)
            else:
                yield from frames

    def _as_stored(self, path: Path) -> Frames:
        demuxer, frames = open_file(str(path), None, self._losses)
        with closing(demuxer or frames):
            if demuxer and path == self.files[0]:
                shape = exact(demuxer.video.sample_aspect_ratio)
                if shape and abs(shape - 1) > _ROUNDED_DPI:
                    self.pixel_shape = shape
            first = next(frames, None)
            if first is None:
                raise VideoError(f"{path}: not an image, or truncated or corrupt")
            yield from chain([first], frames)


def _positions(folder: Path, files: list[Path], missing_frames: str) -> list[int]:
    if missing_frames == "ignore":
        return list(range(len(files)))
    if missing_frames == "interpolate":
        return frame_positions(files, only_if_counted=False)
    positions = frame_positions(files, only_if_counted=True)
    for index, position in enumerate(positions):
        if position != index:
            raise VideoError(
                f"{folder}: frames are missing between {files[index - 1].name} and "
                f"{files[index].name}; pass --missing-frames interpolate to fill such gaps, or "
                "--missing-frames ignore to close them up"
            )
    return positions
