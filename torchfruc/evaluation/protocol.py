"""`evaluate`: drop frames, rebuild them, and compare them with the originals."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import torch
from torch import nn

from torchfruc._inputs.layouts import channel_dim
from torchfruc._utils.limits import MAX_FACTOR, check_integer
from torchfruc.evaluation.clips import MAX_FRAME, Clip, TensorClip, TimedFrame, VideoFile
from torchfruc.evaluation.ranges import UINT8_RANGE, Peak, PixelRange, RangeCheck, parse_peak
from torchfruc.evaluation.results import ClipScores, Evaluation, Score
from torchfruc.evaluation.sample_checks import check_samples
from torchfruc.evaluation.scoring import Metric, Scorer
from torchfruc.evaluation.sources import Footage, ReadOptions, Triplets, find_rows, with_names
from torchfruc.methods.registry import Method, resolve
from torchfruc.ops.checks import usable_device

_PAPER_FIRST = 1
_PAPER_LAST = 101
# The paper's copy of the Stefan sequence had 90 frames. The one that is distributed today has 300.
_STEFAN_LAST = 89
_STEFAN_WIDTH = 352


def evaluate(
    sources: Footage | Iterable[Footage] | Mapping[str, Footage],
    methods: Method | Sequence[Method] | Mapping[str, Method] = "quality",
    *,
    metrics: Mapping[str, Metric] | None = None,
    factor: int = 2,
    protocol: Literal["paper"] | None = None,
    first: int | None = None,
    last: int | Literal["end"] | None = None,
    pairs_only: bool = False,
    layout: str | None = None,
    peak: Peak | None = None,
    device: torch.device | str | None = None,
    size: str | None = None,
    pixel_format: str | None = None,
    volume_ssim: bool = False,
    on_clip: Callable[[str], None] | None = None,
) -> Evaluation:
    """Score interpolation methods on footage whose true frames are known.

    In a clip, one frame in `factor` is kept, and each method rebuilds the others. In a triplet, it
    rebuilds the middle frame. Scene cut detection is off. Images and RGB videos are scored in RGB,
    YUV videos on their Y plane, and tensors on all their channels.

    Args:
        sources: One source, a list of them, or a mapping that names them. A clip is a tensor shaped
            (T, C, H, W), a video file, or a folder of images. A folder of several clips gives a
            row for each. Triplets are a folder or list that `TripletDataset` reads, or any dataset
            of `(frame0, truth, frame1)`. A sample may state its time as `t`, `timestep` or `embt`.
        methods: One method, a list of them, or a mapping that names them. A method is a name from
            `list_methods`, or a module or function that is called as `(frame0, frame1, t)`.
            Modules run in eval mode, and are put back in their own mode afterwards.
        metrics: Further metrics by name, such as LPIPS. Each is called as `(frames, truths)` on
            float32 tensors in [0, 1] shaped (N, C, H, W), and returns one value for each frame.
        factor: Keep one frame in this many.
        protocol: `"paper"` scores only the frames that the paper did: 1 to 101, or 1 to 89 of its
            Stefan sequence. By default, each clip is scored from its start to its end.
        first: The first frame to keep, counted from 0. It overrides the protocol's.
        last: The last frame to read, or `"end"`. It overrides the protocol's.
        pairs_only: Whether to hide the neighbouring frames from methods that would use them.
        layout: The dimensions of tensors and arrays: `"TCHW"`, `"CTHW"` or `"THWC"`. It is needed
            for anything but (T, C, H, W) with 1 to 4 channels.
        peak: The value of white, such as 1023 for 10 bits, or a pair (black, white). It is needed
            for anything but files, uint8 and floats in [0, 1].
        device: Where to run the methods. By default, where their weights or the frames are.
        size: The "WxH" of raw .yuv files. By default it is taken from the file's name.
        pixel_format: FFmpeg's name for the format of raw .yuv files, as in `convert`.
        volume_ssim: Whether SSIM's window spans the channels, as in `ssim(volume=True)`.
        on_clip: Called with each row's name before it is scored, to show progress.

    Returns:
        An `Evaluation`, which holds every frame's scores and prints as a table.

    Raises:
        ValueError: If a score would depend on a guess, such as which value is white, which frame
            of a sample is the truth, or what time it has.

    Example:
        >>> from torchfruc.evaluation import moving_scene
        >>> def max_error(frames, truths):
        ...     return (frames - truths).abs().amax(dim=(1, 2, 3))
        >>> clip = moving_scene(7, 96, 128)
        >>> result = evaluate(clip, ["blend", "quality"], metrics={"max error": max_error})
        >>> result.clips[0].frames
        [1, 3, 5]
        >>> result.mean("quality").psnr > result.mean("blend").psnr
        True
        >>> list(result.mean("quality").metrics)
        ['max error']
    """
    named_methods = with_names(methods, "method")
    scorer = Scorer(
        models={name: resolve(method) for name, method in named_methods.items()},
        metrics=_check_metrics(metrics),
        pairs_only=pairs_only,
        device=None if device is None else usable_device(device),
        volume_ssim=volume_ssim,
    )
    selection = _check_selection(factor, protocol, first, last)
    if peak is not None:
        parse_peak(peak)
    # A dataset of single frames has no time dimension, so its layout may be that of a frame.
    layout = {"CHW": "TCHW", "HWC": "THWC"}.get(str(layout), layout)
    channel_dim(layout)  # refuses an unknown layout

    rows = find_rows(sources, ReadOptions(layout, peak, size, pixel_format))
    triplet_rows = sum(isinstance(row.content, Triplets) for row in rows)
    if 0 < triplet_rows < len(rows):
        raise ValueError("Clips and triplets share no mean. Evaluate each kind alone.")
    if triplet_rows and selection != _Selection():
        raise ValueError(
            "A triplet has one true frame, so factor, protocol, first and last do not apply."
        )

    results = []
    channels = []
    with _eval_mode([*named_methods.values(), *scorer.metrics.values()]), torch.no_grad():
        for name, content, notes in rows:
            if on_clip:
                on_clip(name)
            if isinstance(content, Triplets):
                result, row_channels = _score_triplets(name, content, scorer, peak)
            else:
                result, row_channels = _score_clip(name, content, scorer, selection, peak)
            if volume_ssim:
                notes = (*notes, "SSIM's window spans the channels.")
            results.append(replace(result, notes=(*result.notes, *notes)))
            channels.append(row_channels)

    kinds = list(dict.fromkeys(channels))
    if len(kinds) > 1:
        results = [
            replace(result, notes=(f"channels: {kind}.", *result.notes))
            for result, kind in zip(results, channels, strict=True)
        ]
    return Evaluation(
        results,
        list(named_methods),
        selection.factor,
        " and ".join(kinds),
        pairs_only,
        protocol=protocol,
    )


@dataclass(frozen=True)
class _Selection:
    """The arguments of `evaluate` that choose a clip's frames."""

    factor: int = 2
    protocol: str | None = None
    first: int | None = None
    last: int | Literal["end"] | None = None


def _check_selection(
    factor: int, protocol: str | None, first: int | None, last: int | Literal["end"] | None
) -> _Selection:
    factor = check_integer("factor", factor, 2, MAX_FACTOR)
    if protocol not in (None, "paper"):
        raise ValueError(f'protocol must be "paper" or None, got {protocol!r}.')
    if first is not None:
        first = check_integer("first", first, 0, MAX_FRAME)
    if last is not None and last != "end":
        last = check_integer("last", last, (first or 0) + factor, MAX_FRAME)
    return _Selection(factor, protocol, first, last)


def _check_metrics(metrics: Mapping[str, Metric] | None) -> dict[str, Metric]:
    if metrics is None:
        return {}
    usage = 'metrics must map names to functions of (frames, truths), such as {"lpips": function}'
    if not isinstance(metrics, Mapping | nn.ModuleDict):
        raise TypeError(f"{usage}, got {type(metrics).__name__}.")
    for name, metric in metrics.items():
        if not isinstance(name, str) or not callable(metric) or isinstance(metric, type):
            raise TypeError(f"{usage}, got {name!r}: {metric!r}.")
    return dict(metrics.items())


def _score_clip(
    name: str, clip: Clip, scorer: Scorer, selection: _Selection, peak: Peak | None
) -> tuple[ClipScores, str]:
    """Score a clip, and say which channels were compared."""
    factor = selection.factor
    notes = []
    with clip.open() as (frames, pixel_range, channels):
        if not isinstance(clip, TensorClip):
            _check_peak_of_files(name, pixel_range, peak)

        first = selection.first
        last = selection.last
        if selection.protocol == "paper":
            # The paper's frames depend on the clip's width and length, so look at its start.
            head = list(itertools.islice(frames, _PAPER_FIRST + factor + 1))
            frames = itertools.chain(head, frames)
            if first is None and len(head) > _PAPER_FIRST + factor:
                first = _PAPER_FIRST
            if last is None and _is_stefan(clip, head[0]):
                last = _STEFAN_LAST
                notes.append(f"stops at frame {last}, like the paper's copy; --last overrides.")
            elif last is None:
                last = _PAPER_LAST

        start = first or 0
        stop = last + 1 if isinstance(last, int) else None
        chosen_frames = itertools.islice(frames, start, stop)
        scores, is_evenly_timed = scorer.score_clip(chosen_frames, factor, pixel_range)

    count = len(next(iter(scores.values())))
    if count == 0:
        reason = "the clip is too short"
        if stop is not None and start + factor >= stop:
            reason = f"reading stops at frame {last}; raise --last"
        raise ValueError(f"{name}: frames {start} to {start + factor} are needed, but {reason}")
    if not is_evenly_timed:
        notes.append("unevenly timed, so each frame is rebuilt at its own time.")
    dropped_numbers = (number for number in itertools.count(start) if (number - start) % factor)
    numbers = list(itertools.islice(dropped_numbers, count))
    return ClipScores(name, numbers, scores, factor, tuple(notes)), channels


def _is_stefan(clip: Clip, first_frame: TimedFrame) -> bool:
    """Whether a clip is the paper's Stefan sequence, going by its name and its width."""
    if isinstance(clip, TensorClip) or first_frame.pixels.shape[-1] != _STEFAN_WIDTH:
        return False
    path = Path(clip.path) if isinstance(clip, VideoFile) else clip.paths[0].absolute().parent
    return re.match(r"stefan(?![a-z])", path.name.lower()) is not None


def _score_triplets(
    name: str, triplets: Triplets, scorer: Scorer, peak: Peak | None
) -> tuple[ClipScores, str]:
    """Score a set of triplets, and say which channels were compared."""
    range_check = RangeCheck(peak, name)
    if triplets.are_files:
        _check_peak_of_files(name, UINT8_RANGE, peak)

    sample_names = []
    scores: dict[str, list[Score]] = {method: [] for method in scorer.models}
    has_neighbours = False
    for sample in check_samples(triplets.samples, name):
        pixel_range = UINT8_RANGE if triplets.are_files else range_check.add(sample.frames)
        for method, score in scorer.score_sample(sample, pixel_range).items():
            scores[method].append(score)
        sample_names.append(sample.name)
        has_neighbours |= len(sample.frames) > 3
    range_check.finish()
    if not sample_names:
        raise ValueError(f"{name}: the dataset is empty")

    notes: tuple[str, ...] = ()
    if has_neighbours and not scorer.pairs_only:
        notes = ("the middle frame from two on each side; --pairs-only takes one.",)
    channels = "RGB" if triplets.are_files else "all"
    return ClipScores(name, sample_names, scores, notes=notes), channels


def _check_peak_of_files(name: str, own_range: PixelRange, peak: Peak | None) -> None:
    if peak is not None and parse_peak(peak) != own_range:
        raise ValueError(
            f"{name}: peak={peak} contradicts the range {own_range} that its files are read in. "
            "Leave peak out for files."
        )


@contextlib.contextmanager
def _eval_mode(callables: Iterable[object]) -> Iterator[None]:
    """Put the modules among these in eval mode, and each submodule back in its own afterwards."""
    modules = [module for module in callables if isinstance(module, nn.Module)]
    was_training = {part: part.training for module in modules for part in module.modules()}
    try:
        for module in modules:
            with contextlib.suppress(NotImplementedError):  # an exported module has one mode
                module.eval()
        yield
    finally:
        # A module's own `train` may do more than set the flag, so it is called first. It also
        # changes the flags of the module's children, so every flag is then set once more.
        for part, training in was_training.items():
            if part.training != training:
                part.train(training)
        for part, training in was_training.items():
            part.training = training
