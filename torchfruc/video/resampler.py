"""Decoded pictures to evenly spaced frames that last as long: where video files meet torch."""

from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import chain, count

import torch

from torchfruc.methods import get_method
from torchfruc.ops.checks import usable_device
from torchfruc.rate.stream import Frame, retime
from torchfruc.stages import SceneCutDetector
from torchfruc.video.pixels import Planes
from torchfruc.video.reading.reader import Picture


class Resampler:
    """Runs `retime` over one video and counts what passes. See `convert` for the settings."""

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
        self._method = get_method(method).to(self._device) if isinstance(method, str) else method
        self._scene_cuts = (
            scene_cuts if cut_threshold is None else SceneCutDetector(threshold=cut_threshold)
        )
        self._replace_repeats = replace_repeats
        self.source_frames = self.frames = 0
        self.cuts: list[Fraction] = []

    def __call__(self, pictures: Iterator[Picture], fps: Fraction) -> Iterator[Planes]:
        """Yield a frame every 1 / `fps` from the first picture's time to the last one's end."""
        self._last = first = next(pictures)
        frames = retime(
            self._tensors(chain([first], pictures)),
            (first.time + index / fps for index in count()),
            method=self._method,
            scene_cuts=self._scene_cuts,
            replace_repeats=self._replace_repeats,
            on_cut=self.cuts.append,
        )
        for frame in frames:
            self.frames += 1
            yield tuple(group.detach().cpu().numpy() for group in frame.planes)

        held = self._last.planes()
        while self.frames < round((self._last.time + self._last.duration - first.time) * fps):
            self.frames += 1
            yield held

    def _tensors(self, pictures: Iterable[Picture]) -> Iterator[Frame]:
        for self._last in pictures:
            self.source_frames += 1
            planes = (torch.from_numpy(group).to(self._device) for group in self._last.planes())
            yield Frame(tuple(planes), self._last.time)
