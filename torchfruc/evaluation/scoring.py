"""Rebuilding the dropped frames with each method, and comparing them with the truth."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor, nn

from torchfruc.evaluation.clips import TimedFrame
from torchfruc.evaluation.metrics import mean_absolute_error, psnr, ssim
from torchfruc.evaluation.ranges import UINT8_RANGE, PixelRange
from torchfruc.evaluation.results import Score
from torchfruc.evaluation.samples import Sample
from torchfruc.rate.clips import resample, upconvert
from torchfruc.rate.stream import Frame

Metric = Callable[[Tensor, Tensor], Any]

# A clip is scored in chunks of about this many values, so that any length fits in memory.
_CHUNK_VALUES = 1 << 26
# Chunks overlap by two pairs. With fewer pairs than this, much of the work would be done twice.
_MIN_CHUNK_PAIRS = 6


@dataclass(frozen=True)
class Scorer:
    """Runs the methods and the metrics of one call of `evaluate`, which documents the fields."""

    models: Mapping[str, nn.Module]
    metrics: Mapping[str, Metric]
    pairs_only: bool
    device: torch.device | None
    volume_ssim: bool

    def score_clip(
        self, frames: Iterable[TimedFrame], factor: int, pixel_range: PixelRange
    ) -> tuple[dict[str, list[Score]], bool]:
        """Keep one frame in `factor`, starting with the first, and score the others.

        Returns:
            For each method a score for each rebuilt frame, and whether all were evenly timed.
        """
        scores: dict[str, list[Score]] = {name: [] for name in self.models}
        is_evenly_timed = True
        for chunk, own_pairs in _chunks(frames, factor):
            clip = torch.stack([frame.pixels for frame in chunk])
            times = [frame.time for frame in chunk]
            is_evenly_timed &= _is_evenly_timed(times)
            truth = _dropped_frames(clip, factor)[own_pairs]
            for name, model in self.models.items():
                kept = self._to_device(clip[::factor], model)
                rebuilt = self._rebuild(kept, times, factor, model)[own_pairs]
                scores[name] += self._compare(rebuilt, truth, pixel_range)
        return scores, is_evenly_timed

    def score_sample(self, sample: Sample, pixel_range: PixelRange) -> dict[str, Score]:
        """Rebuild a sample's middle frame from the others, and return each method's score."""
        frames = sample.frames
        if self.pairs_only and len(frames) > 3:
            frames = frames[1:-1]
        middle = len(frames) // 2
        time = middle - 1 + sample.t  # counted in kept frames
        scores = {}
        for name, model in self.models.items():
            kept = self._to_device(torch.cat([frames[:middle], frames[middle + 1 :]]), model)
            rebuilt = resample(kept, [time], method=model, layout="TCHW", scene_cuts=False)
            (scores[name],) = self._compare(rebuilt[0], frames[middle], pixel_range)
        return scores

    def _to_device(self, frames: Tensor, model: nn.Module) -> Tensor:
        return frames.to(self.device or _device_of(model, frames))

    def _rebuild(
        self, kept: Tensor, times: Sequence[Fraction], factor: int, model: nn.Module
    ) -> Tensor:
        """Return the frames between the `kept` ones, as (pairs, factor - 1, C, H, W).

        `times` are those of all frames, kept or dropped.
        """
        if _is_evenly_timed(times):
            if self.pairs_only:  # make each pair a clip of its own
                kept = torch.stack([kept[:-1], kept[1:]], dim=1)
            clip = upconvert(kept, factor, method=model, layout="TCHW", scene_cuts=False)
            return _dropped_frames(clip, factor)
        if not self.pairs_only:
            return _rebuild_at_times(kept, times, factor, model)
        pairs = []
        for index in range(len(kept) - 1):
            pair_times = times[index * factor : (index + 1) * factor + 1]
            pairs.append(_rebuild_at_times(kept[index : index + 2], pair_times, factor, model))
        return torch.cat(pairs)

    def _compare(self, frames: Tensor, truth: Tensor, pixel_range: PixelRange) -> list[Score]:
        truth = truth.to(frames.device)
        return score_frames(
            frames, truth, pixel_range, metrics=self.metrics, volume_ssim=self.volume_ssim
        )


def score_frames(
    frames: Tensor,
    truth: Tensor,
    pixel_range: PixelRange = UINT8_RANGE,
    *,
    metrics: Mapping[str, Metric] | None = None,
    volume_ssim: bool = False,
) -> list[Score]:
    """Compute the built-in metrics and the user's for each of the (..., C, H, W) frames."""
    built_in = [
        psnr(frames, truth, peak=pixel_range),
        ssim(frames, truth, peak=pixel_range, volume=volume_ssim),
        mean_absolute_error(frames, truth, peak=pixel_range),
    ]
    rows = torch.stack(built_in, dim=-1).view(-1, 3).tolist()
    flat_shape = (-1, *frames.shape[-3:])
    pairs = zip(frames.reshape(flat_shape), truth.reshape(flat_shape), strict=True)
    scores = []
    for row, (frame, true_frame) in zip(rows, pairs, strict=True):
        values = {
            name: _apply_metric(name, metric, frame, true_frame, pixel_range)
            for name, metric in (metrics or {}).items()
        }
        scores.append(Score(*row, metrics=values))
    return scores


def _apply_metric(
    name: str, metric: Metric, frame: Tensor, truth: Tensor, pixel_range: PixelRange
) -> float:
    """Call a user's metric on a batch of one frame.

    One frame at a time bounds the memory of a network such as LPIPS. It also gives the right value
    with a metric that averages over its batch.
    """
    device = _device_of(metric, frame)
    frames = pixel_range.normalize(frame[None].to(device)).clamp(0, 1)
    truths = pixel_range.normalize(truth[None].to(device)).clamp(0, 1)
    try:
        value = metric(frames, truths)
    except Exception as error:
        hint = " A YUV video is scored on its Y plane alone." if len(frame) == 1 else ""
        error.add_note(f"The metric {name!r} was given frames shaped {tuple(frames.shape)}.{hint}")
        raise
    try:
        return float(torch.as_tensor(value, dtype=torch.float64, device="cpu").item())
    except (TypeError, ValueError, RuntimeError):
        found = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(
            f"The metric {name!r} must return one value for each frame, shaped (N,). For frames "
            f"shaped {tuple(frames.shape)}, it gave {found}."
        ) from None


def _device_of(function: object, frames: Tensor) -> torch.device:
    """Return the device of a module's weights, or that of the frames if it has none."""
    if not isinstance(function, nn.Module):
        return frames.device
    return next(function.parameters(), frames).device


def _chunks(frames: Iterable[TimedFrame], factor: int) -> Iterator[tuple[list[TimedFrame], slice]]:
    """Split a clip into overlapping chunks that each start and end with a kept frame.

    A method may look at the pairs before and after the one that it rebuilds. So each chunk comes
    with the slice of its pairs that it scores, which leaves out those at a seam.
    """
    chunk = []
    first_pair = 0
    for frame in frames:
        chunk.append(frame)
        pairs, spare_frames = divmod(len(chunk) - 1, factor)
        is_full = len(chunk) * frame.pixels.numel() >= _CHUNK_VALUES
        if is_full and pairs >= _MIN_CHUNK_PAIRS and spare_frames == 0:
            yield chunk, slice(first_pair, -1)
            chunk = chunk[-2 * factor - 1 :]
            first_pair = 1
    if len(chunk) > factor:
        spare_frames = (len(chunk) - 1) % factor  # these have no kept frame after them
        yield chunk[: len(chunk) - spare_frames], slice(first_pair, None)


def _dropped_frames(clips: Tensor, factor: int) -> Tensor:
    """Return the frames between the kept ones, as (pairs, factor - 1, C, H, W)."""
    without_last = clips[..., :-1, :, :, :]
    return without_last.reshape(-1, factor, *clips.shape[-3:])[:, 1:]


def _is_evenly_timed(times: Sequence[Fraction]) -> bool:
    return len({later - earlier for earlier, later in itertools.pairwise(times)}) <= 1


def _rebuild_at_times(
    kept: Tensor, times: Sequence[Fraction], factor: int, model: nn.Module
) -> Tensor:
    """Rebuild an unevenly timed video as `convert` would, which holds a frame through a pause."""
    from torchfruc.video.resampler import frames_at

    sources = [Frame((frame,), time) for frame, time in zip(kept, times[::factor], strict=True)]
    frames = frames_at(sources, times[:-1], Fraction(factor), method=model, scene_cuts=False)
    clip = torch.stack([frame.planes[0] for frame in frames])
    return clip.unflatten(0, (-1, factor))[:, 1:]
