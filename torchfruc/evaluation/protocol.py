"""The paper's experiment: drop frames, rebuild them, and compare them with the originals."""

import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchfruc.evaluation import videos
from torchfruc.evaluation.images import read_images
from torchfruc.evaluation.metrics import mean_absolute_error, peak_of, psnr, ssim
from torchfruc.evaluation.results import ClipScores, Evaluation, Score
from torchfruc.evaluation.triplets import Triplets, find_triplets
from torchfruc.limits import MAX_FACTOR, check_integer
from torchfruc.methods.registry import Method, resolve
from torchfruc.ops.checks import check_frames, usable_device
from torchfruc.rate.clips import upconvert

Source = str | os.PathLike[str] | Tensor

FIRST, LAST = 1, 101
_STEFAN_LAST = 89  # the paper's copy had 90 frames; the one that is distributed today has 300
_STRETCH_SAMPLES = 1 << 26  # a longer clip is scored a stretch at a time


def evaluate(
    sources: Source | Iterable[Source] | Mapping[str, Source],
    methods: Method | Sequence[Method] | Mapping[str, Method] = "quality",
    *,
    factor: int = 2,
    first: int | None = None,
    last: int | Literal["end"] | None = None,
    pairs_only: bool = False,
    device: torch.device | str | None = None,
    size: str | None = None,
    pixel_format: str = "yuv420p",
    peak: float | None = None,
    on_clip: Callable[[str], None] | None = None,
) -> Evaluation:
    """Keep one frame in `factor`, rebuild the others with scene cuts off, and score them.

    Args:
        sources: Videos (files, raw .yuv or folders of frames), scored on their stored Y plane;
            or folders of triplets, scored in RGB; or (T, C, H, W) tensors, scored on all channels.
        methods: Names from `list_methods`, or modules. A mapping names the results, here as in
            `sources`.
        first: The first frame to keep, from 0. The paper's is 1, or 0 if the clip is too short.
        last: The last frame to read, or "end". The paper's is 101, and 89 for its Stefan sequence.
        pairs_only: Whether to hide the neighbouring frames from methods that would use them.
        device: Where to run the methods. By default, where the frames are.
        size, pixel_format: Of raw .yuv. The size defaults to a "WxH" in the file's name.
        peak: The value of white in tensors, such as 1023. By default 1, or the integer maximum.
        on_clip: Told each source's name as its turn comes.

    Example:
        >>> from torchfruc.evaluation import moving_scene
        >>> result = evaluate(moving_scene(8, 96, 128), ["blend", "quality"])
        >>> result.clips[0].frames
        [2, 4, 6]
        >>> result.mean("quality").psnr > result.mean("blend").psnr
        True
    """
    models = {name: resolve(method) for name, method in _named(methods, "method").items()}
    trial = _Trial(
        models,
        check_integer("factor", factor, 2, MAX_FACTOR),
        pairs_only,
        None if device is None else usable_device(device),
    )
    if first is not None:
        check_integer("first", first, 0, videos.MAX_FRAME)
    if last not in (None, "end"):
        check_integer("last", last, (first or 0) + factor, videos.MAX_FRAME)

    named = _named(sources, "clip")
    sets = {name: _triplets_in(source) for name, source in named.items()}
    kinds = {
        "all" if isinstance(source, Tensor) else "RGB" if sets[name][0] else "luma"
        for name, source in named.items()
    }
    if len(kinds) > 1:
        raise ValueError("Videos, triplets and tensors share no mean. Evaluate each kind alone.")
    if kinds == {"RGB"} and (factor, first, last) != (2, None, None):
        raise ValueError("A triplet has one true frame, so factor, first and last do not apply.")

    clips = []
    for name, source in named.items():
        if on_clip:
            on_clip(name)
        if isinstance(source, Tensor):
            clips.append(trial.on_frames(name, source, first, last, peak_of(source, peak)))
        elif sets[name][0]:
            clips.append(trial.on_triplets(name, *sets[name]))
        else:
            with videos.open_video(source, size, pixel_format) as video:
                end, notes = last, []
                if last is None and video.width == 352 and _is_stefan(source):
                    end = _STEFAN_LAST
                    notes.append(f"stops at frame {end}, like the paper's copy; --last overrides.")
                if video.layout.is_rgb:
                    notes.append("stored as RGB, so scored on its BT.601 luma.")
                frames, white = map(videos.luma, video), 2**video.layout.bits - 1
                clips.append(trial.on_frames(name, frames, first, end, white, tuple(notes)))
    return Evaluation(clips, list(models), factor, kinds.pop(), pairs_only)


def score_frames(frames: Tensor, truth: Tensor, peak: float | None = None) -> list[Score]:
    """Every metric for each of the (..., C, H, W) frames."""
    metrics = (metric(frames, truth, peak=peak) for metric in (psnr, ssim, mean_absolute_error))
    return [Score(*row) for row in torch.stack(list(metrics), -1).view(-1, 3).tolist()]


@dataclass(frozen=True)
class _Trial:
    """What stays the same from clip to clip."""

    models: Mapping[str, nn.Module]
    factor: int
    pairs_only: bool
    device: torch.device | None

    def on_frames(
        self,
        name: str,
        frames: Iterable[Tensor],
        first: int | None,
        last: int | Literal["end"] | None,
        peak: float,
        notes: tuple[str, ...] = (),
    ) -> ClipScores:
        stop = None if last == "end" else (LAST if last is None else last) + 1
        frames = itertools.islice(frames, stop)
        if first is None:
            head = list(itertools.islice(frames, FIRST + self.factor + 1))
            first = FIRST if len(head) > FIRST + self.factor else 0
            frames = itertools.chain(head, frames)
        scores = self._score(_stretches(itertools.islice(frames, first, None), self.factor), peak)
        count = len(next(iter(scores.values())))
        if not count:
            needed, reason = f"frames {first} to {first + self.factor}", "the clip is too short"
            if stop is not None and first + self.factor >= stop:
                reason = f"reading stops at frame {stop - 1}; raise --last"
            raise ValueError(f"{name}: {needed} are needed, but {reason}")
        numbers = [first + 1 + k + k // (self.factor - 1) for k in range(count)]
        return ClipScores(name, numbers, scores, self.factor, notes)

    def on_triplets(self, name: str, triplets: Triplets, notes: tuple[str, ...]) -> ClipScores:
        clips = ((read_images(*paths), slice(None)) for paths in triplets.values())
        return ClipScores(name, list(triplets), self._score(clips, 255), notes=notes)

    @torch.no_grad()
    def _score(self, clips: Iterable[tuple[Tensor, slice]], peak: float) -> dict[str, list[Score]]:
        scores: dict[str, list[Score]] = {name: [] for name in self.models}
        for clip, pairs in clips:
            clip = clip.to(self.device)
            kept, truth = clip[:: self.factor], self._dropped(clip)[pairs]
            if self.pairs_only:
                kept = torch.stack([kept[:-1], kept[1:]], dim=1)
            for name, model in self.models.items():
                rebuilt = upconvert(kept, self.factor, method=model, scene_cuts=False)
                scores[name] += score_frames(self._dropped(rebuilt)[pairs], truth, peak)
        return scores

    def _dropped(self, clips: Tensor) -> Tensor:
        """The frames between the kept ones, as (pairs, factor - 1, C, H, W)."""
        return clips[..., :-1, :, :, :].reshape(-1, self.factor, *clips.shape[-3:])[:, 1:]


def _stretches(frames: Iterable[Tensor], factor: int) -> Iterator[tuple[Tensor, slice]]:
    """Overlapping parts of a clip, each with the pairs that it is there to score."""
    held, start = [], 0
    for frame in frames:
        held.append(frame)
        pairs, spare = divmod(len(held) - 1, factor)
        if pairs >= 6 and not spare and len(held) * frame.numel() >= _STRETCH_SAMPLES:
            yield torch.stack(held), slice(start, -1)
            held, start = held[-2 * factor - 1 :], 1
    if len(held) > factor:
        yield torch.stack(held[: len(held) - (len(held) - 1) % factor]), slice(start, None)


def _named(items: Any, what: str) -> dict[str, Any]:
    """One item, several or a mapping, as a mapping with distinct names."""
    if not isinstance(items, Mapping):
        single = isinstance(items, str | Tensor | nn.Module) or not isinstance(items, Iterable)
        listed = [items] if single else list(items)
        names = [_name(item) for item in listed]
        items = {
            f"{name} ({names[: n + 1].count(name)})" if names.count(name) > 1 else name: item
            for n, (name, item) in enumerate(zip(names, listed, strict=True))
        }
    if not items:
        raise ValueError(f"Nothing to evaluate. Pass at least one {what}.")
    return dict(items)


def _name(item: object) -> str:
    if not isinstance(item, str | os.PathLike):
        return type(item).__name__
    path = Path(os.path.abspath(item))
    return path.name if path.is_dir() else path.stem


def _triplets_in(source: Source) -> tuple[Triplets, tuple[str, ...]]:
    """Check a source before any work starts, and find its triplets if it has any."""
    if isinstance(source, Tensor):
        check_frames(source, "A clip", "(T, C, H, W)")
    elif not isinstance(source, str | os.PathLike):
        raise TypeError(f"A source must be a path or a tensor, got {type(source).__name__}.")
    elif os.path.isdir(source):
        return find_triplets(Path(source))
    elif source != "-" and not os.path.exists(source):
        raise FileNotFoundError(f"{source}: no such file or folder")
    return {}, ()


def _is_stefan(path: str | os.PathLike[str]) -> bool:
    return re.match(r"stefan(?![a-z])", Path(path).name.lower()) is not None
