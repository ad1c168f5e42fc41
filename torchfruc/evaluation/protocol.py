"""The paper's experiment: drop frames, rebuild them, and compare them with the originals."""

import contextlib
import itertools
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor, nn

from torchfruc._inputs.layouts import channel_dim
from torchfruc._utils.limits import MAX_FACTOR, check_integer
from torchfruc.evaluation import videos
from torchfruc.evaluation.images import read_images
from torchfruc.evaluation.metrics import mean_absolute_error, psnr, ssim
from torchfruc.evaluation.peaks import Peak
from torchfruc.evaluation.results import ClipScores, Evaluation, Score
from torchfruc.evaluation.samples import Sample, read_samples, truth_is_between
from torchfruc.evaluation.sources import Source, find_sources, is_path, named
from torchfruc.evaluation.triplets import TripletSet
from torchfruc.methods.registry import Method, resolve
from torchfruc.ops.checks import usable_device
from torchfruc.rate.clips import resample, upconvert

FIRST, LAST = 1, 101
_STEFAN_LAST = 89  # the paper's copy had 90 frames; the one that is distributed today has 300
_STRETCH_SAMPLES = 1 << 26  # a longer clip is scored a stretch at a time

_Timed = tuple[Tensor, Fraction]


def evaluate(
    sources: Source | Iterable[Source] | Mapping[str, Source],
    methods: Method | Sequence[Method] | Mapping[str, Method] = "quality",
    *,
    factor: int = 2,
    layout: str | None = None,
    first: int | None = None,
    last: int | Literal["end"] | None = None,
    pairs_only: bool = False,
    device: torch.device | str | None = None,
    size: str | None = None,
    pixel_format: str = "yuv420p",
    peak: float | None = None,
    volume_ssim: bool = False,
    on_clip: Callable[[str], None] | None = None,
) -> Evaluation:
    """Keep one frame in `factor`, rebuild the others with scene cuts off, and score them.

    Args:
        sources: Videos (files, raw .yuv or folders of frames), scored on their stored Y plane;
            or folders and list files of triplets, scored in RGB; or (T, C, H, W) tensors or a
            data set of (frame0, truth, frame1), scored on all channels. A sample may give its own
            time, as `t`, `timestep` or `embt`.
        methods: Names from `list_methods`, or modules, which run in eval mode and are then put
            back. A mapping names the results, here as in `sources`.
        layout: Of tensors and arrays, as in `upconvert` or `interpolate`.
        first: The first frame to keep, from 0. The paper's is 1, or 0 if the clip is too short.
        last: The last frame to read, or "end". The paper's is 101, and 89 for its Stefan sequence.
        pairs_only: Whether to hide the neighbouring frames from methods that would use them.
        device: Where to run the methods. By default, where their weights or the frames are.
        size, pixel_format: Of raw .yuv. The size defaults to a "WxH" in the file's name.
        peak: The value of white in tensors, such as 1023. By default 1, or the integer maximum.
            Values that do not fit it bring a warning.
        volume_ssim: Whether SSIM's window spans the channels, as in `ssim(volume=True)`.
        on_clip: Told each source's name as its turn comes.

    Example:
        >>> from torchfruc.evaluation import moving_scene
        >>> result = evaluate(moving_scene(8, 96, 128), ["blend", "quality"])
        >>> result.clips[0].frames
        [2, 4, 6]
        >>> result.mean("quality").psnr > result.mean("blend").psnr
        True
    """
    chosen = named(methods, "method")
    trial = _Trial(
        {name: resolve(method) for name, method in chosen.items()},
        check_integer("factor", factor, 2, MAX_FACTOR),
        pairs_only,
        None if device is None else usable_device(device),
        volume_ssim,
    )
    if first is not None:
        check_integer("first", first, 0, videos.MAX_FRAME)
    if last not in (None, "end"):
        check_integer("last", last, (first or 0) + factor, videos.MAX_FRAME)

    layout = {"CHW": "TCHW", "HWC": "THWC"}.get(str(layout), layout)
    channel_dim(layout)
    found = find_sources(sources, layout)
    kinds = {
        "all" if isinstance(source, Tensor) else "luma" if is_path(source) else "triplets"
        for source in found.values()
    }
    if len(kinds) > 1:
        raise ValueError("Videos, triplets and tensors share no mean. Evaluate each kind alone.")
    if (channels := kinds.pop()) == "triplets":
        if (factor, first, last) != (2, None, None):
            raise ValueError(
                "A triplet has one true frame, so factor, first and last do not apply."
            )
        channels = "RGB" if all(isinstance(x, TripletSet) for x in found.values()) else "all"

    clips = []
    with _in_eval_mode([method for method in chosen.values() if isinstance(method, nn.Module)]):
        for name, source in found.items():
            if on_clip:
                on_clip(name)
            scale, white = Peak(peak), None
            doubts: list[str] = []
            if isinstance(source, Tensor):
                counted = ((frame, Fraction(n)) for n, frame in enumerate(source))
                clip = trial.on_frames(name, counted, first, last, scale.see(source))
            elif isinstance(source, TripletSet):
                images = (
                    Sample(key, read_images(*paths)) for key, paths in source.triplets.items()
                )
                clip, white = trial.on_triplets(name, images, lambda _: 255, source.notes), 255
            elif is_path(source):
                clip, white = trial.on_video(name, source, first, last, size, pixel_format)
            else:
                samples = _watch_order(read_samples(source, layout), doubts)
                clip = trial.on_triplets(name, samples, scale.see)
            if white is None and (doubt := scale.doubt()):
                doubts.append(doubt)
            elif white and peak not in (None, white):
                doubts.append(f"scored with the file's own peak of {white}; peak= is for tensors.")
            for doubt in doubts:
                warnings.warn(f"{name}: {doubt}", stacklevel=2)
            volume = ["SSIM's window spans the channels."] * volume_ssim
            clips.append(replace(clip, notes=(*clip.notes, *doubts, *volume)))
    return Evaluation(clips, list(chosen), factor, channels, pairs_only)


def score_frames(
    frames: Tensor, truth: Tensor, peak: float | None = None, *, volume_ssim: bool = False
) -> list[Score]:
    """Every metric for each of the (..., C, H, W) frames."""
    metrics = [
        psnr(frames, truth, peak=peak),
        ssim(frames, truth, peak=peak, volume=volume_ssim),
        mean_absolute_error(frames, truth, peak=peak),
    ]
    return [Score(*row) for row in torch.stack(metrics, -1).view(-1, 3).tolist()]


@contextlib.contextmanager
def _in_eval_mode(modules: list[nn.Module]) -> Iterator[None]:
    """Run in eval mode without gradients, and then put each submodule back in its own mode."""
    modes = {part: part.training for module in modules for part in module.modules()}
    try:
        for module in modules:
            with contextlib.suppress(NotImplementedError):  # an exported module has one mode
                module.eval()
        with torch.no_grad():
            yield
    finally:
        for part, training in modes.items():
            if part.training != training:
                part.train(training)  # a module may do more there than set the flag
        for part, training in modes.items():
            part.training = training


def _watch_order(samples: Iterable[Sample], doubts: list[str]) -> Iterator[Sample]:
    """Pass the samples on, and add to `doubts` if most seem to be out of order."""
    between = []
    for sample in samples:
        between.append(truth_is_between(sample.frames))
        yield sample
    if 4 * sum(between) < len(between):
        doubts.append(
            "the second frame of most samples does not look like the one between the others. "
            "The order must be (frame0, truth, frame1)."
        )


@dataclass(frozen=True)
class _Trial:
    """The settings that all sources of one `evaluate` share, and the scoring of each kind."""

    models: Mapping[str, nn.Module]
    factor: int
    pairs_only: bool
    device: torch.device | None
    volume_ssim: bool

    def on_video(
        self,
        name: str,
        path: str | os.PathLike[str],
        first: int | None,
        last: int | Literal["end"] | None,
        size: str | None,
        pixel_format: str,
    ) -> tuple[ClipScores, int]:
        """The scores, and the white that they are for."""
        with videos.open_video(path, size, pixel_format) as video:
            notes = []
            if last is None and video.width == 352 and _is_stefan(path):
                last = _STEFAN_LAST
                notes.append(f"stops at frame {last}, like the paper's copy; --last overrides.")
            if video.layout.is_rgb:
                notes.append("stored as RGB, so scored on its BT.601 luma.")
            frames = ((videos.luma(p), p.time * video.cadence.rate) for p in video)
            white = 2**video.layout.bits - 1
            return self.on_frames(name, frames, first, last, white, tuple(notes)), white

    def on_frames(
        self,
        name: str,
        frames: Iterable[_Timed],
        first: int | None,
        last: int | Literal["end"] | None,
        peak: float,
        notes: tuple[str, ...] = (),
    ) -> ClipScores:
        """Score frames whose times are counted in their usual steps."""
        stop = None if last == "end" else (LAST if last is None else last) + 1
        frames = itertools.islice(frames, stop)
        if first is None:
            head = list(itertools.islice(frames, FIRST + self.factor + 1))
            first = FIRST if len(head) > FIRST + self.factor else 0
            frames = itertools.chain(head, frames)
        scores, is_even = self._score(
            _stretches(itertools.islice(frames, first, None), self.factor), peak
        )
        count = len(next(iter(scores.values())))
        if not count:
            needed, reason = f"frames {first} to {first + self.factor}", "the clip is too short"
            if stop is not None and first + self.factor >= stop:
                reason = f"reading stops at frame {stop - 1}; raise --last"
            raise ValueError(f"{name}: {needed} are needed, but {reason}")
        if not is_even:
            notes = *notes, "unevenly timed, so each frame is rebuilt at its own time."
        numbers = [first + 1 + k + k // (self.factor - 1) for k in range(count)]
        return ClipScores(name, numbers, scores, self.factor, notes)

    def on_triplets(
        self,
        name: str,
        triplets: Iterable[Sample],
        peak: Callable[[Tensor], float],
        notes: tuple[str, ...] = (),
    ) -> ClipScores:
        scores: dict[str, list[Score]] = {method: [] for method in self.models}
        names, wide = [], False
        for key, clip, t in triplets:
            names.append(key)
            white = peak(clip)
            if self.pairs_only and len(clip) > 3:
                clip = clip[1:-1]
            middle, wide = len(clip) // 2, wide or len(clip) > 3
            kept = torch.cat([clip[:middle], clip[middle + 1 :]])
            for method, model in self.models.items():
                frames = self._placed(kept, model)
                new = resample(
                    frames, [middle - 1 + t], method=model, layout="TCHW", scene_cuts=False
                )
                scores[method] += self._compare(new[0], clip[middle], white)
        if not names:
            raise ValueError(f"{name}: the data set is empty")
        if wide:
            notes = *notes, "the middle frame from two on each side; --pairs-only takes one."
        return ClipScores(name, names, scores, notes=notes)

    def _score(
        self, clips: Iterable[tuple[list[_Timed], slice]], peak: float
    ) -> tuple[dict[str, list[Score]], bool]:
        """The scores, and whether all frames were evenly timed."""
        scores: dict[str, list[Score]] = {name: [] for name in self.models}
        is_even = True
        for timed, pairs in clips:
            clip, times = torch.stack([frame for frame, _ in timed]), [time for _, time in timed]
            kept, truth = clip[:: self.factor], self._dropped(clip)[pairs]
            is_even &= videos.is_even(times)
            for name, model in self.models.items():
                new = self._rebuild(self._placed(kept, model), times, model)
                scores[name] += self._compare(new[pairs], truth, peak)
        return scores, is_even

    def _rebuild(self, kept: Tensor, times: list[Fraction], model: nn.Module) -> Tensor:
        if not videos.is_even(times):
            return videos.rebuild(kept, times, model, self.pairs_only)
        if self.pairs_only:
            kept = torch.stack([kept[:-1], kept[1:]], dim=1)
        new = upconvert(kept, self.factor, method=model, layout="TCHW", scene_cuts=False)
        return self._dropped(new)

    def _placed(self, frames: Tensor, model: nn.Module) -> Tensor:
        return frames.to(self.device or next(model.parameters(), frames).device)

    def _compare(self, frames: Tensor, truth: Tensor, peak: float) -> list[Score]:
        return score_frames(frames, truth.to(frames.device), peak, volume_ssim=self.volume_ssim)

    def _dropped(self, clips: Tensor) -> Tensor:
        """The frames between the kept ones, as (pairs, factor - 1, C, H, W)."""
        return clips[..., :-1, :, :, :].reshape(-1, self.factor, *clips.shape[-3:])[:, 1:]


def _stretches(frames: Iterable[_Timed], factor: int) -> Iterator[tuple[list[_Timed], slice]]:
    """Overlapping parts of a clip, each with the pairs that it is there to score."""
    held, start = [], 0
    for frame in frames:
        held.append(frame)
        pairs, spare = divmod(len(held) - 1, factor)
        if pairs >= 6 and not spare and len(held) * frame[0].numel() >= _STRETCH_SAMPLES:
            yield held, slice(start, -1)
            held, start = held[-2 * factor - 1 :], 1
    if len(held) > factor:
        yield held[: len(held) - (len(held) - 1) % factor], slice(start, None)


def _is_stefan(path: str | os.PathLike[str]) -> bool:
    return re.match(r"stefan(?![a-z])", Path(path).name.lower()) is not None
