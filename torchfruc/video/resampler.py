"""Interpolates decoded pictures to other times. `convert` loads torch only with this module."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import chain, count, tee
from typing import Any

import torch

from torchfruc.methods import get_method
from torchfruc.methods.registry import resolve
from torchfruc.ops.checks import usable_device
from torchfruc.rate.stream import Frame, retime
from torchfruc.stages import SceneCutDetector
from torchfruc.video.colour import FULL, Colour, rgb_layout, to_rgb
from torchfruc.video.errors import VideoError, explained
from torchfruc.video.filters import Filters, conversion
from torchfruc.video.pixels import PlaneArrays, from_planes, layout_of, to_planes
from torchfruc.video.reading.reader import Picture
from torchfruc.video.timestamps import stretches


@torch.no_grad()
def frames_at(
    frames: Iterable[Frame], times: Iterable[Fraction], period: Fraction, **options: Any
) -> Iterator[Frame]:
    """Interpolate a video at other times, as `retime` does, but hold the picture in its pauses.

    Args:
        frames: The source frames, with rising times.
        times: The rising times that are wanted.
        period: The usual time from one source frame to the next.
        options: The keyword arguments of `retime`.

    Yields:
        A frame for each of `times`, up to the time of the last source frame.
    """
    times = iter(times)
    for stretch in stretches(frames, period):
        times, ahead = tee(times)  # `retime` looks past the stretch
        for frame in retime(map(Frame._make, stretch), ahead, **options):
            next(times)
            yield frame


class _InRgb(tuple[torch.Tensor, ...]):
    """A picture's RGB planes. Where it is shown as it is, its own planes take their place."""

    picture: Picture


class _RgbRoundTrip:
    """Converts to RGB and back, for methods that cannot work in a video's own planes."""

    def __init__(self, first: Picture) -> None:
        own = layout_of(first.frame.format.name).without_range
        colour = Colour.of(first.frame)
        if colour.rare_matrix:
            raise VideoError(
                f"{first.source}: the method needs RGB, but the {colour.rare_matrix} colour "
                "matrix cannot be converted both ways; choose another method"
            )
        self._name = first.source
        self._layout = rgb_layout(own, alpha=own.has_alpha)
        self._colour = colour.converted(own, self._layout, can_tag=True)
        size = first.frame.width, first.frame.height
        wanted = colour if own.has_colour else replace(colour, range=FULL)
        self._back = Filters(*conversion(size, own.name, wanted))

    def to_rgb(self, picture: Picture, device: torch.device) -> _InRgb:
        """Return one group of R, G, B and perhaps A, which fills the range of its dtype."""
        with explained(self._name, "cannot be turned into RGB"):
            (rgb,) = to_planes(to_rgb(picture.frame, self._name, alpha=self._layout.has_alpha))
        planes = _InRgb([torch.from_numpy(rgb).to(device)])
        planes.picture = picture
        return planes

    def from_rgb(self, planes: PlaneArrays) -> PlaneArrays:
        """Convert a new frame's RGB to the video's own planes."""
        frame = from_planes(planes, self._layout)
        self._colour.apply(frame)
        with explained(self._name, "cannot be turned back from RGB"):
            return to_planes(*self._back(frame))


class Resampler:
    """Runs `frames_at` over one video. `convert` describes the arguments.

    Attributes:
        frames: How many frames have come out so far.
        cuts: The times of the scene cuts that a new frame fell across.
        repeats: The times of the repeated frames that were replaced.
    """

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
        self._device = usable_device(device)
        if isinstance(method, str):
            method = get_method(method).to(self._device)
        self._method = method
        self._scene_cuts = (
            scene_cuts if cut_threshold is None else SceneCutDetector(threshold=cut_threshold)
        )
        self._replace_repeats = replace_repeats
        self.frames = 0
        self.cuts: list[Fraction] = []
        self.repeats: list[Fraction] = []

    def __call__(
        self, pictures: Iterator[Picture], fps: Fraction, period: Fraction, *, loop: bool
    ) -> Iterator[PlaneArrays]:
        """Yield a frame every 1 / `fps` from the first picture's time to the last one's end.

        That last picture stays, or with `loop` moves on to the first.
        """
        first = next(pictures)
        self._last = first
        self._length: int | None = None  # in output frames; it is known once all is read
        self._round_trip = _RgbRoundTrip(first) if resolve(self._method).needs_rgb else None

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
        """Yield the pictures as tensors, and then set the output's length."""
        opening: list[Picture] = []  # a loop needs the second too, to see how the motion goes on
        for picture in pictures:
            self._last = picture
            if len(opening) < (2 if loop else 1):
                opening.append(picture)
            yield Frame(self._planes(picture), picture.time)
        elapsed = self._last.time - opening[0].time
        duration = elapsed + self._last.duration
        self._length = max(round(duration * fps), int(elapsed * fps) + 1)
        if loop:
            for picture in opening:
                yield Frame(self._planes(picture), picture.time + duration)

    def _planes(self, picture: Picture) -> tuple[torch.Tensor, ...]:
        if self._round_trip:
            return self._round_trip.to_rgb(picture, self._device)
        return tuple(torch.from_numpy(group).to(self._device) for group in picture.planes())

    def _arrays(self, planes: tuple[torch.Tensor, ...]) -> PlaneArrays:
        if isinstance(planes, _InRgb):
            return planes.picture.planes()
        arrays = tuple(group.cpu().numpy() for group in planes)
        return self._round_trip.from_rgb(arrays) if self._round_trip else arrays
