"""The records that `evaluate` returns: scores for each frame, for each clip and on average."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from statistics import fmean
from types import MappingProxyType
from typing import Any, NamedTuple, Self

from torchfruc._utils.printable import printable
from torchfruc.evaluation.tables import ColumnGroup, format_numbers, format_table


class _BuiltInScores(NamedTuple):
    psnr: float
    ssim: float
    mae: float


class Score(_BuiltInScores):
    """The scores of one frame, or their means. It unpacks as `psnr, ssim, mae`.

    Attributes:
        psnr: The peak signal-to-noise ratio, in dB.
        ssim: The structural similarity.
        mae: The mean absolute error, on a scale where white is 255.
        metrics: The value of each of the `metrics` that `evaluate` was given, by name.
    """

    # `_replace` and `_make` bypass `__new__`, so the class has a default.
    metrics: Mapping[str, float] = MappingProxyType({})

    def __new__(
        cls, psnr: float, ssim: float, mae: float, *, metrics: Mapping[str, float] | None = None
    ) -> Self:
        score = super().__new__(cls, psnr, ssim, mae)
        score.metrics = dict(metrics or {})
        return score

    def __repr__(self) -> str:
        built_in = super().__repr__()
        return f"{built_in[:-1]}, metrics={self.metrics})" if self.metrics else built_in


@dataclass(frozen=True, repr=False)
class ClipScores:
    """The scores of one video, tensor or set of triplets: one row of the table.

    Attributes:
        name: The source's name.
        frames: The number of each rebuilt frame, counted from 0, or the name of each triplet.
        scores: For each method, a `Score` for each of the `frames`.
        factor: One frame in this many was kept.
        notes: Sentences on how this source was read, which the table prints.
    """

    name: str
    frames: list[int] | list[str]
    scores: dict[str, list[Score]]
    factor: int = 2
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"ClipScores({self.name!r}, {len(self.frames)} frames)"

    def mean(self, method: str, *, phase: int | None = None) -> Score:
        """Average a method's scores over this clip.

        Args:
            method: The name of an evaluated method.
            phase: If given, only the frames at t = phase / factor count.

        Returns:
            The mean of each metric.
        """
        if method not in self.scores:
            raise ValueError(f"{method!r} was not evaluated. Choose from {', '.join(self.scores)}.")
        if phase is None:
            return _average(self.scores[method])
        if not 0 < phase < self.factor:
            raise ValueError(f"phase must be from 1 to {self.factor - 1}, got {phase}.")
        return _average(self.scores[method][phase - 1 :: self.factor - 1])


@dataclass(frozen=True)
class Evaluation:
    """The result of `evaluate`. It prints as a table.

    Attributes:
        clips: A `ClipScores` for each clip or set of triplets, in the order given.
        methods: The methods' names.
        factor: One frame in this many was kept.
        channels: What was compared: "RGB" or "luma" for files, and "all" for tensors. Where the
            clips differ in this, it names each kind, and each clip has a note.
        pairs_only: Whether each frame was made from two frames alone.
        protocol: The `protocol` that `evaluate` was given.

    Example:
        >>> from torchfruc.evaluation import evaluate, moving_scene
        >>> result = evaluate({"scene": moving_scene(5, 48, 64)}, "blend")
        >>> result.clips
        [ClipScores('scene', 2 frames)]
        >>> round(result.mean("blend").psnr)
        38
    """

    clips: list[ClipScores]
    methods: list[str]
    factor: int
    channels: str
    pairs_only: bool
    # Pickles of earlier releases lack this field. They find its default on the class.
    protocol: str | None = field(default=None, kw_only=True)

    def mean(self, method: str, *, phase: int | None = None) -> Score:
        """Average a method's scores within each clip and then over the clips.

        Args:
            method: The name of an evaluated method.
            phase: If given, only the frames at t = phase / factor count.

        Returns:
            The mean of each metric, in which a short clip counts as much as a long one.
        """
        return _average([clip.mean(method, phase=phase) for clip in self.clips])

    def to_json(self) -> str:
        """Write the settings, the means and every frame's scores as JSON.

        Returns:
            The JSON text. JSON has no infinity, so an exact frame's PSNR is the string "Infinity".
        """
        clips = [
            {
                "name": clip.name,
                "notes": clip.notes,
                **self._means_for_json(clip),
                "frames": clip.frames,
                "per_frame": {
                    method: _series_for_json(scores) for method, scores in clip.scores.items()
                },
            }
            for clip in self.clips
        ]
        document = {
            "methods": self.methods,
            "factor": self.factor,
            "channels": self.channels,
            "pairs_only": self.pairs_only,
            "protocol": self.protocol,
            **self._means_for_json(self),
            "clips": clips,
        }
        return json.dumps(document, allow_nan=False)

    def __str__(self) -> str:
        row_names = [clip.name for clip in self.clips] + ["mean"]
        if self.factor > 2:
            row_names += [f"mean at t={t}" for t in self._phases()]
        frame_ranges = [_frame_range(clip) for clip in self.clips]
        frame_counts = [str(len(clip.frames)) for clip in self.clips]
        groups = [
            ColumnGroup("", {"clip": row_names}, align="<"),
            ColumnGroup("", {"frames": frame_ranges, "rebuilt": frame_counts}),
            *self._metric_columns(),
        ]
        return "\n".join([*format_table(groups), "", *map(printable, self._footnotes())])

    def _phases(self) -> dict[str, int]:
        """Map each time between two kept frames, such as "1/4", to its phase."""
        return {str(Fraction(phase, self.factor)): phase for phase in range(1, self.factor)}

    def _means_for_json(self, scored: "Evaluation | ClipScores") -> dict[str, Any]:
        def means(phase: int | None) -> dict[str, Any]:
            return {name: _score_for_json(scored.mean(name, phase=phase)) for name in self.methods}

        phases = {t: means(phase) for t, phase in self._phases().items()}
        return {"mean": means(None), "phases": phases}

    def _column_of_means(self, method: str) -> list[Score]:
        """Return a method's mean for each row of the table."""
        means = [clip.mean(method) for clip in self.clips] + [self.mean(method)]
        if self.factor > 2:
            means += [self.mean(method, phase=phase) for phase in self._phases().values()]
        return means

    def _metric_columns(self) -> list[ColumnGroup]:
        """Return a group of columns for each metric, with a column for each method."""
        means = {method: self._column_of_means(method) for method in self.methods}
        built_in = [("psnr", "PSNR (dB)", 2), ("ssim", "SSIM", 4)]
        if _holds_triplets(self.clips[0]):  # papers report this error only on triplets
            built_in.append(("mae", "mean absolute error", 2))

        groups = []
        for attribute, title, decimals in built_in:
            columns = {
                method: [f"{getattr(score, attribute):.{decimals}f}" for score in scores]
                for method, scores in means.items()
            }
            groups.append(ColumnGroup(title, columns))
        for name in means[self.methods[0]][0].metrics:
            columns = {
                method: format_numbers([score.metrics[name] for score in scores])
                for method, scores in means.items()
            }
            groups.append(ColumnGroup(name, columns))
        return groups

    def _footnotes(self) -> list[str]:
        context = ", from two frames only" if self.pairs_only else ""
        protocol = f" Protocol: {self.protocol}." if self.protocol else ""
        lines = [f"Channels: {self.channels}. Factor: {self.factor}{context}.{protocol}"]
        for clip in self.clips:
            lines += [f"{clip.name}: {note}" for note in clip.notes]
            by_frame = zip(*clip.scores.values(), strict=True)
            exact = sum(any(score.psnr == math.inf for score in scores) for scores in by_frame)
            if exact:
                lines.append(
                    f"{clip.name}: {exact} of {len(clip.frames)} frames came back exactly, "
                    "which makes a mean PSNR infinite."
                )
        return lines


def _average(scores: Sequence[Score]) -> Score:
    psnr, ssim, mae = map(fmean, zip(*scores, strict=True))
    metrics = {name: fmean(score.metrics[name] for score in scores) for name in scores[0].metrics}
    return Score(psnr, ssim, mae, metrics=metrics)


def _holds_triplets(clip: ClipScores) -> bool:
    return isinstance(clip.frames[0], str)


def _frame_range(clip: ClipScores) -> str:
    """Name the frames that were used, from the first kept one to the last."""
    if _holds_triplets(clip):
        return "triplets"
    return f"{int(clip.frames[0]) - 1}-{int(clip.frames[-1]) + 1}"


def _score_for_json(score: Score) -> dict[str, Any]:
    values: dict[str, Any] = {
        name: _number_for_json(round(value, 6)) for name, value in score._asdict().items()
    }
    if score.metrics:  # not rounded, since their scale is unknown
        values["metrics"] = {name: _number_for_json(value) for name, value in score.metrics.items()}
    return values


def _series_for_json(scores: list[Score]) -> dict[str, Any]:
    """Turn a score for each frame into a list of values for each metric."""
    rows = [_score_for_json(score) for score in scores]
    series: dict[str, Any] = {name: [row[name] for row in rows] for name in Score._fields}
    if names := scores[0].metrics:
        series["metrics"] = {name: [row["metrics"][name] for row in rows] for name in names}
    return series


def _number_for_json(value: float) -> float | str:
    return value if math.isfinite(value) else json.dumps(value)
