"""Scores by frame, by clip and on average, as records, as a table and as JSON."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from statistics import fmean
from typing import Any, NamedTuple

_COLUMNS = {"psnr": ("PSNR (dB)", 2), "ssim": ("SSIM", 4), "mae": ("mean absolute error", 2)}


class Score(NamedTuple):
    """PSNR in dB, SSIM, and mean absolute error on a scale where white is 255."""

    psnr: float
    ssim: float
    mae: float


def _average(scores: Iterable[Score]) -> Score:
    return Score(*map(fmean, zip(*scores, strict=True)))


@dataclass(frozen=True, repr=False)
class ClipScores:
    """The result for one video, tensor or set of triplets.

    Attributes:
        frames: The number of each rebuilt frame, counted from 0, or the name of each triplet.
        scores: For each method, a score for each of `frames`.
        notes: Where the protocol was adapted to this clip.
    """

    name: str
    frames: list[int] | list[str]
    scores: dict[str, list[Score]]
    factor: int = 2
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"ClipScores({self.name!r}, {len(self.frames)} frames)"

    def mean(self, method: str, *, phase: int | None = None) -> Score:
        """The mean over all rebuilt frames, or over those at t = phase / factor."""
        if method not in self.scores:
            raise ValueError(f"{method!r} was not evaluated. Choose from {', '.join(self.scores)}.")
        if phase is None:
            return _average(self.scores[method])
        if not 0 < phase < self.factor:
            raise ValueError(f"phase must be from 1 to {self.factor - 1}, got {phase}.")
        return _average(self.scores[method][phase - 1 :: self.factor - 1])


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` found. It prints as a table.

    Attributes:
        clips: In the order given.
        channels: What was compared: "luma" for videos, "RGB" for images, "all" for tensors.
        pairs_only: Whether each frame was made from two frames alone.
    """

    clips: list[ClipScores]
    methods: list[str]
    factor: int
    channels: str
    pairs_only: bool

    def mean(self, method: str, *, phase: int | None = None) -> Score:
        """The mean of the clips' means, so that each clip counts the same."""
        return _average(clip.mean(method, phase=phase) for clip in self.clips)

    def to_json(self) -> str:
        """Every figure. JSON has no infinity, so an exact frame's PSNR is the string "Infinity"."""
        clips = [
            {"name": clip.name, "notes": clip.notes, **self._means(clip), "frames": clip.frames}
            | {"per_frame": {name: _series(scores) for name, scores in clip.scores.items()}}
            for clip in self.clips
        ]
        settings = {key: value for key, value in vars(self).items() if key != "clips"}
        return json.dumps(settings | self._means(self) | {"clips": clips}, allow_nan=False)

    def __str__(self) -> str:
        rows: list[tuple[str, str, str, Evaluation | ClipScores, int | None]] = [
            (clip.name, _span(clip), str(len(clip.frames)), clip, None) for clip in self.clips
        ]
        rows.append(("mean", "", "", self, None))
        if self.factor > 2:
            rows += [(f"mean at t={t}", "", "", self, k) for t, k in self._phases().items()]
        blocks = [
            _block("", [[row[0] for row in rows]], ["clip"], align="<"),
            _block("", [[row[1] for row in rows], [row[2] for row in rows]], ["frames", "rebuilt"]),
        ]
        means = [[of.mean(name, phase=k) for *_, of, k in rows] for name in self.methods]
        for metric in ("psnr", "ssim", "mae")[
            : 3 if isinstance(self.clips[0].frames[0], str) else 2
        ]:
            title, digits = _COLUMNS[metric]
            cells = [[f"{getattr(s, metric):.{digits}f}" for s in column] for column in means]
            blocks.append(_block(title, cells, self.methods))
        lines = ["    ".join(parts).rstrip() for parts in zip(*blocks, strict=True)]
        return "\n".join([*lines, "", *self._notes()])

    def _phases(self) -> dict[str, int]:
        return {str(Fraction(k, self.factor)): k for k in range(1, self.factor)}

    def _means(self, of: "Evaluation | ClipScores") -> dict[str, Any]:
        def at(phase: int | None) -> dict[str, Any]:
            means = {name: of.mean(name, phase=phase)._asdict() for name in self.methods}
            return {name: {k: _number(v) for k, v in mean.items()} for name, mean in means.items()}

        return {"mean": at(None), "phases": {t: at(k) for t, k in self._phases().items()}}

    def _notes(self) -> list[str]:
        context = ", from two frames only" if self.pairs_only else ""
        notes = [f"Channels: {self.channels}. Factor: {self.factor}{context}."]
        for clip in self.clips:
            notes += [f"{clip.name}: {note}" for note in clip.notes]
            frames = zip(*clip.scores.values(), strict=True)
            if exact := sum(any(s.psnr == math.inf for s in scores) for scores in frames):
                notes.append(
                    f"{clip.name}: {exact} of {len(clip.frames)} frames came back exactly, "
                    "which makes a mean PSNR infinite."
                )
        return notes


def _span(clip: ClipScores) -> str:
    """The frames that were read, from the first kept one to the last."""
    first, last = clip.frames[0], clip.frames[-1]
    return f"{first - 1}-{int(last) + 1}" if isinstance(first, int) else "triplets"


def _block(
    title: str, columns: list[list[str]], headings: list[str], align: str = ">"
) -> list[str]:
    """Columns under one title, as lines of equal length."""
    headed = [[heading, *column] for heading, column in zip(headings, columns, strict=True)]
    padded = [[f"{cell:{align}{max(map(len, column))}}" for cell in column] for column in headed]
    lines = [title, *("  ".join(row) for row in zip(*padded, strict=True))]
    return [line.rjust(max(map(len, lines))) for line in lines]


def _series(scores: list[Score]) -> dict[str, list[float | str]]:
    return {metric: [_number(getattr(s, metric)) for s in scores] for metric in Score._fields}


def _number(value: float) -> float | str:
    return round(value, 6) if math.isfinite(value) else json.dumps(value)
