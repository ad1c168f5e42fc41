"""Decoded pictures to frames at other times: where video files meet torch."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import chain, count, tee
from typing import Any

import torch

from torchfruc.methods import get_method
from torchfruc.methods.registry import resolve
from torchfruc.ops.checks import usable_device
from torchfruc.rate.stream import Frame, retime
from torchfruc.spelling import plain_name
from torchfruc.stages import SceneCutDetector
from torchfruc.video.pixels import Planes, layout_of
from torchfruc.video.reading.reader import Picture
from torchfruc.video.round_trip import RgbRoundTrip
from torchfruc.video.timestamps import stretches


@torch.no_grad()
def frames_at(
    frames: Iterable[Frame], times: Iterable[Fraction], period: Fraction, **options: Any
) -> Iterator[Frame]:
    """`retime` for a video that usually moves every `period`, and stands still in its pauses."""
    times = iter(times)
    for stretch in stretches(frames, period):
        times, ahead = tee(times)  # `retime` looks past the stretch
        for frame in retime(map(Frame._make, stretch), ahead, **options):
            next(times)
            yield frame


class _InRgb(tuple[torch.Tensor, ...]):
    """A picture's RGB planes. Where it is shown as it is, its own planes take their place."""

    picture: Picture


class Resampler:
    """Runs `frames_at` over one video and counts what passes. See `convert` for the settings."""

    def __init__(
        self,
        *,
        method: str | torch.nn.Module = "quality",
        device: str | torch.device = "cpu",
        scene_cuts: bool = True,
        cut_threshold: float | None = None,
        replace_repeats: bool = False,
    ) -> None:
        if cut_threshold is not None and not scene_cuts:
            raise ValueError("a cut threshold has no use with scene cuts turned off")
        self._device = usable_device(plain_name(device))
        if isinstance(method, str):
            method = get_method(plain_name(method)).to(self._device)
        self._method = method
        self._scene_cuts = (
            scene_cuts if cut_threshold is None else SceneCutDetector(threshold=cut_threshold)
        )
        self._replace_repeats = replace_repeats
        self.source_frames = self.frames = 0
        self.cuts: list[Fraction] = []
        self.repeats: list[Fraction] = []

    def __call__(
        self, pictures: Iterator[Picture], fps: Fraction, period: Fraction, *, loop: bool
    ) -> Iterator[Planes]:
        """Yield a frame every 1 / `fps` from the first picture's time to the last one's end.

        That last picture stays, or with `loop` moves on to the first.
        """
        self._last = first = next(pictures)
        self._length: int | None = None
        self._round_trip = RgbRoundTrip(first) if resolve(self._method).needs_rgb else None

        def times() -> Iterator[Fraction]:
            for index in count():
                if self._length is not None and index >= self._length:
                    return
                yield first.time + index / fps

        frames = frames_at(
            self._tensors(chain([first], pictures), fps, loop),
            times(),
            period,
            method=self._method,
            alpha=layout_of(first.frame.format.name).has_alpha,
            scene_cuts=self._scene_cuts,
            replace_repeats=self._replace_repeats,
            on_cut=self.cuts.append,
            on_repeat=self.repeats.append,
        )
        for frame in frames:
            if self._length is None or self.frames < self._length:
                self.frames += 1
                yield self._arrays(frame.planes)

        held = self._last.planes()
        while self.frames < (self._length or 0):
            self.frames += 1
            yield held

    def _tensors(self, pictures: Iterable[Picture], fps: Fraction, loop: bool) -> Iterator[Frame]:
        opening: list[Picture] = []  # the second as well, which tells how the motion goes on
        for self._last in pictures:
            self.source_frames += 1
            if not opening or (loop and len(opening) < 2):
                opening.append(self._last)
            yield Frame(self._planes(self._last), self._last.time)
        elapsed = self._last.time - opening[0].time
        duration = elapsed + self._last.duration
        self._length = max(round(duration * fps), int(elapsed * fps) + 1)
        for picture in opening if loop else ():
            yield Frame(self._planes(picture), picture.time + duration)

    def _planes(self, picture: Picture) -> tuple[torch.Tensor, ...]:
        if not self._round_trip:
            return tuple(torch.from_numpy(group).to(self._device) for group in picture.planes())
        planes = _InRgb(
            torch.from_numpy(g).to(self._device) for g in self._round_trip.there(picture)
        )
        planes.picture = picture
        return planes

    def _arrays(self, planes: tuple[torch.Tensor, ...]) -> Planes:
        if isinstance(planes, _InRgb):
            return planes.picture.planes()
        arrays = tuple(group.cpu().numpy() for group in planes)
        return self._round_trip.back(arrays) if self._round_trip else arrays
