"""What `convert` returns."""

from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path


@dataclass(frozen=True)
class Conversion:
    """What `convert` did. Printing it gives a summary in one line.

    Attributes:
        source_frames: The number of frames that were read.
        frames: The number of frames that were written.
        source_fps: The source's frame rate, or None if it has none and none was needed.
        fps: The output's frame rate, or None likewise.
        cuts: The number of scene cuts that a new frame fell across.
        elapsed_seconds: How long the conversion took.
        repeats: The number of repeated frames that were replaced, or None if that was not asked.
        lossless: Whether the video was encoded without loss.
    """

    source_frames: int
    frames: int
    source_fps: Fraction | None
    fps: Fraction | None
    cuts: int
    elapsed_seconds: float
    repeats: int | None = None
    lossless: bool = field(default=False, kw_only=True)

    def __str__(self) -> str:
        parts = [f"{self.source_frames} -> {self.frames} frames"]
        if self.source_fps and self.fps:
            parts.append(f"{float(self.source_fps):.5g} -> {float(self.fps):.5g} fps")
        parts.append(_counted(self.cuts, "cut"))
        if self.repeats is not None:
            parts.append(f"{_counted(self.repeats, 'repeat')} replaced")
        if self.lossless:
            parts.append("lossless")
        speed = self.frames / self.elapsed_seconds
        parts.append(f"{self.elapsed_seconds:.1f} s ({speed:.1f} frames/s)")
        return ", ".join(parts)


@dataclass(frozen=True, kw_only=True)
class TreeConversion(Conversion):
    """What `convert` did with a tree of videos. The counts are totals, and the rates are None.

    Attributes:
        converted: What was done with each source that was converted in this run.
        already_done: The sources whose outputs were up to date.
        failed: The error for each source that could not be converted.
    """

    converted: dict[Path, Conversion]
    already_done: list[Path]
    failed: dict[Path, Exception]

    def __str__(self) -> str:
        return (
            f"{len(self.converted)} converted, {len(self.already_done)} already done, "
            f"{len(self.failed)} failed"
        )


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
