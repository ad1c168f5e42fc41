"""The engine under clips and streams: batches of pairs go in, and new frames come out.

A pair's new frames depend on the pairs before and after it, which may lie in other batches. So each
batch is analysed once, and rendered while the analyses of its two neighbours are still at hand.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchfruc._dispatch.copying import runs, select
from torchfruc._tuning.cuts import NO_CUT, SURE
from torchfruc._utils.modules import accepted, inherits
from torchfruc._utils.tables import plan_table
from torchfruc._utils.torch_internals import has_hooks
from torchfruc.methods import Interpolator
from torchfruc.ops.blocks import constant
from torchfruc.ops.checks import mark_in_range
from torchfruc.ops.cuts import confirm_cuts, cut_evidence
from torchfruc.ops.field import select_samples
from torchfruc.ops.frames import Planes, working_dtype
from torchfruc.rate.timeline import Interval
from torchfruc.stages import SceneCutDetector

SceneCuts = bool | nn.Module

# Copying this many pixels of frames and motion takes about as long as the Python of one render.
_PIXELS_PER_RENDER_ON_CPU = 1 << 17
_PIXELS_PER_RENDER_ON_GPU = 1 << 25


class Batch(NamedTuple):
    """Pairs of source frames, in order of time.

    Attributes:
        pairs: When each pair is shown, and the phases of the new frames that it is to give.
        starts, ends: The earlier and the later frame of each pair. Each group is (N, C, h, w).
        most_frames: How many new frames the memory budget allows at once.
        known_cuts: For each pair, whether it is a cut whatever it shows. It may be empty.
    """

    pairs: list[Interval[Any]]
    starts: Planes
    ends: Planes
    most_frames: int
    known_cuts: Sequence[bool] = ()


class Rendered(NamedTuple):
    """Some new frames of a batch, and what each was made from. Every tensor has a row for each.

    Attributes:
        places: For each frame, the number of its pair in the batch and of its phase in the pair.
        planes: The new frames.
        starts, ends, motion: Their sources, and the method's motion between those.
        t: The times that they were rendered for. Across a cut, that is 0 or 1.
        cuts: Whether their pairs are cuts, or None if cuts are not looked for.
    """

    places: list[tuple[int, int]]
    planes: Planes
    starts: Planes
    ends: Planes
    motion: Any
    t: Tensor
    cuts: Tensor | None


class BatchAnalysis:
    """The guides, cut evidence and motion of a batch. Each is computed when it is first needed.

    Attributes:
        batch: The pairs.
        evidence: After `inspect`, each pair's `cut_evidence`, or None if cuts are not looked for.
    """

    def __init__(self, batch: Batch, method: Interpolator, detector: nn.Module | None) -> None:
        self.batch = batch
        self.evidence: Tensor | None = None
        self._method = method
        self._detector = detector
        self._guides: tuple[Tensor, ...] = ()
        self._motion: Any = None

    def inspect(self) -> None:
        """Make the guides, on which motion and cuts are judged, and gather the cut evidence."""
        if self._guides:
            return
        self._guides = self._method.guides(self.batch.starts, self.batch.ends)
        if self._detector is None:
            return
        self.evidence = detector_evidence(self._detector, *self._guides)
        if any(self.batch.known_cuts):
            device = self.evidence.device
            is_cut = plan_table(self.batch.known_cuts, device, torch.bool)[:, None]
            self.evidence = torch.where(is_cut, _certain_cut(device), self.evidence)

    def motion(self, pairs: list[int] | None = None) -> Any:
        """Return the motion of all pairs, which is kept, or else estimate that of some `pairs`."""
        if pairs is None and self._motion is not None:
            return self._motion
        guide0, guide1 = self._guides
        options = accepted(self._method, "estimate", guided=True)
        if pairs is not None and len(pairs) < len(guide0):
            rows = plan_table(pairs, guide0.device)
            return self._method.estimate(select(guide0, rows), select(guide1, rows), **options)
        self._motion = self._method.estimate(guide0, guide1, **options)
        return self._motion

    def render(
        self, previous: "BatchAnalysis | None", upcoming: "BatchAnalysis | None"
    ) -> Iterator[Rendered]:
        """Yield the batch's new frames, in as few groups as pays. Each is made when it is drawn."""
        batch = self.batch
        method = self._method
        wanted = [number for number, pair in enumerate(batch.pairs) if pair.phases]
        if not wanted:
            return

        # 1. Judge the cuts. A missing neighbour has a gap of 0, so its stand-in goes unread.
        before = previous or self
        after = upcoming or self
        for analysis in (before, self, after):
            analysis.inspect()
        device = batch.starts[0].device
        gaps = plan_table(_gaps(previous, batch, upcoming), device, torch.float32)
        cuts, gaps = judge_cuts(before.evidence, self.evidence, after.evidence, gaps)

        # 2. Estimate the motion, and refine it by that of the neighbouring pairs.
        if method.uses_neighbours:
            motion = self.motion()
            first_after = after.motion()[:1]
            last_before = previous.motion()[-1:] if previous else first_after
            motion = method.link(motion, last_before, first_after, gaps)
            estimated: Sequence[int] = range(len(batch.pairs))
        else:  # The other pairs are only there as evidence for cuts.
            motion = self.motion(wanted)
            estimated = wanted
        motion_row = {pair: row for row, pair in enumerate(estimated)}

        # 3. Render.
        for places in _groups(batch):
            pairs = [pair for pair, _ in places]
            rows = _index(pairs, len(batch.pairs), device)
            motion_rows = _index([motion_row[pair] for pair in pairs], len(estimated), device)
            starts = tuple([_pick(group, rows) for group in batch.starts])
            ends = tuple([_pick(group, rows) for group in batch.ends])
            own_motion = _pick(motion, motion_rows)
            own_cuts = None if cuts is None else _pick(cuts, rows)
            phases = [float(batch.pairs[pair].phases[nth]) for pair, nth in places]
            nearer = [float(phase > 0.5) for phase in phases]
            times = plan_table([phases, nearer], device, working_dtype(starts[0]))
            t = respect_cuts(times[0], times[1], own_cuts)
            if len(starts) > 1:
                planes = method.render_groups(starts, ends, own_motion, t)
            else:
                planes = (method.render(starts[0], ends[0], own_motion, t),)
            yield Rendered(places, planes, starts, ends, own_motion, t, own_cuts)


def render_batches(
    batches: Iterable[Batch], method: Interpolator, detector: nn.Module | None
) -> Iterator[tuple[Batch, Iterator[Rendered]]]:
    """Yield each batch with an iterator over its new frames. This may read one batch ahead."""
    analyses = (BatchAnalysis(batch, method, detector) for batch in batches)
    if not reach(method, detector):
        for analysis in analyses:
            yield analysis.batch, analysis.render(None, None)
        return
    previous = None
    for current, upcoming in itertools.pairwise(itertools.chain(analyses, [None])):
        assert current is not None
        yield current.batch, current.render(previous, upcoming)
        previous = current


def as_detector(scene_cuts: SceneCuts) -> nn.Module | None:
    """Return the module that the option `scene_cuts` asks for."""
    if isinstance(scene_cuts, bool):
        return SceneCutDetector() if scene_cuts else None
    if not isinstance(scene_cuts, nn.Module):
        raise TypeError(
            "scene_cuts must be True, False or a module such as SceneCutDetector(threshold=0.8), "
            f"got {scene_cuts!r}."
        )
    return scene_cuts


def reach(method: Interpolator, detector: nn.Module | None) -> int:
    """Return how many pairs on each side can change a pair's new frames: 0 or 1."""
    return int(method.uses_neighbours or inherits(detector, SceneCutDetector))


def detector_evidence(detector: nn.Module, guide0: Tensor, guide1: Tensor) -> Tensor:
    """Return `cut_evidence` by any detector. What a user's module or hook decides is final."""
    device = guide0.device
    if inherits(detector, SceneCutDetector):
        threshold = cast(SceneCutDetector, detector).threshold
        evidence = cut_evidence(guide0, guide1, threshold=threshold)
        if not has_hooks(detector):
            return evidence
    else:
        evidence = constant([NO_CUT, 0, 0], device, torch.int32).expand(guide0.shape[0], 3)
    flags = detector(guide0, guide1)[:, None]
    agrees = flags == (evidence[:, :1] != NO_CUT)
    return torch.where(agrees, evidence, flags * _certain_cut(device))


def judge_cuts(
    before: Tensor | None, own: Tensor | None, after: Tensor | None, gaps: Tensor
) -> tuple[Tensor | None, Tensor]:
    """Decide which pairs are cuts, from the evidence of three batches in a row.

    Returns:
        An (N,) flag for each pair of the middle batch, or None if cuts are not looked for; and its
        `gaps`, set to 0 wherever a neighbour may belong to another shot.
    """
    if before is None or own is None or after is None:
        return None, gaps
    chain = torch.cat([before[-1:], own, after[:1]])
    return confirm_cuts(own, chain[:-2], chain[2:], gaps)


def respect_cuts(t: Tensor, nearer: Tensor, cuts: Tensor | None) -> Tensor:
    """Return the times to render: t, or across a cut that of the `nearer` source frame."""
    return mark_in_range(t if cuts is None else torch.where(cuts, nearer, t))


def _certain_cut(device: torch.device) -> Tensor:
    return constant([SURE, 0, 0], device, torch.int32)


def _gaps(
    previous: BatchAnalysis | None, batch: Batch, upcoming: BatchAnalysis | None
) -> list[tuple[float, float]]:
    """For each pair, the durations of the pairs that touch it over its own, or 0 if none does."""
    chain = [previous.batch.pairs[-1] if previous else None, *batch.pairs]
    chain.append(upcoming.batch.pairs[0] if upcoming else None)
    gaps = []
    for before, pair, after in zip(chain, batch.pairs, chain[2:], strict=False):
        earlier = before.duration if before and _adjoin(before, pair) else 0
        later = after.duration if after and _adjoin(pair, after) else 0
        gaps.append((float(earlier / pair.duration), float(later / pair.duration)))
    return gaps


def _adjoin(earlier: Interval[Any], later: Interval[Any]) -> bool:
    return earlier.time + earlier.duration == later.time


def _groups(batch: Batch) -> list[list[tuple[int, int]]]:
    """Divide a batch's new frames, each given as (pair, phase), into those to render together.

    Frames of evenly spaced pairs can be rendered from views of the batch, but uneven times make
    many such groups. Any frames can be rendered together from a copy of their sources and motion.
    This takes whichever way costs less: views for large frames, and copies for small ones.
    """
    from_views = []
    for nth in range(max(len(pair.phases) for pair in batch.pairs)):
        due = [number for number, pair in enumerate(batch.pairs) if nth < len(pair.phases)]
        from_views += [[(number, nth) for number in due[part]] for part, _ in runs(due)]
    if len(from_views) == 1:
        return from_views

    places = sorted(itertools.chain.from_iterable(from_views))
    size = max(batch.most_frames // 2, 1)  # the copies take about as much memory as the rendering
    frames = batch.starts[0]
    per_render = _PIXELS_PER_RENDER_ON_CPU if frames.is_cpu else _PIXELS_PER_RENDER_ON_GPU
    copied_pixels = len(places) * frames.shape[2] * frames.shape[3]
    if len(from_views) <= math.ceil(len(places) / size) + copied_pixels / per_render:
        return from_views
    return [places[start : start + size] for start in range(0, len(places), size)]


def _index(rows: list[int], count: int, device: torch.device) -> slice | Tensor | None:
    """Return the quickest index for some of `count` rows. None stands for all of them."""
    (_, first_run), *others = runs(rows)
    if others:
        return plan_table(rows, device)
    return None if len(rows) == count else first_run


def _pick(samples: Any, rows: slice | Tensor | None) -> Any:
    if rows is None:
        return samples
    return samples[rows] if isinstance(rows, slice) else select_samples(samples, rows)
