"""What every method has in common."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchfruc.calls.layouts import stored_like
from torchfruc.calls.memory import DEFAULT_MEMORY, check_memory, pairs_at_once
from torchfruc.calls.modules import into, offered
from torchfruc.dispatch.backend import is_eager
from torchfruc.dispatch.copying import allocate, place, reshaped, room_for
from torchfruc.dispatch.tracking import tracked
from torchfruc.ops.checks import Time, check_pair, live_times
from torchfruc.ops.field import Record
from torchfruc.ops.frames import Planes, luma
from torchfruc.private import for_any_size


class Interpolator(nn.Module):
    """A method in two steps, so that one motion estimate serves any number of times.

    A subclass defines `render`, `estimate` if it has motion to share between times, and `link` if
    it looks beyond a pair. It then works wherever a `method` is asked for.

    Example:
        >>> class Nearest(Interpolator):
        ...     def render(self, frame0, frame1, motion, t):
        ...         return torch.where(t.view(-1, 1, 1, 1) > 0.5, frame1, frame0)
        >>> Nearest()(torch.zeros(2, 1, 1, 1), torch.ones(2, 1, 1, 1), [0.2, 0.7]).flatten()
        tensor([0., 1.])
    """

    needs_rgb = False  # whether video files must be converted, instead of going plane by plane

    @property
    def uses_neighbours(self) -> bool:
        """Whether clips should pass the motion through `link`."""
        return False

    def guides(self, starts: Planes, ends: Planes) -> tuple[Tensor, Tensor]:
        """What `estimate` and the cut detector are shown of the pairs in a clip."""
        return luma(starts[0], ends[0])

    def estimate(self, frame0: Tensor, frame1: Tensor) -> Any:
        """The motion between (N, C, H, W) frames, as a record that slices by sample."""
        return Record()

    def link(self, motion: Any, before: Any, after: Any, gaps: Tensor) -> Any:
        """The `motion` of consecutive pairs, refined by that of the pair `before` and `after` them.

        `gaps` is as in `ops.measure_acceleration`.
        """
        return motion

    def render(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Time = 0.5) -> Tensor:
        """The (N, C, H, W) frames at time t. They may be planes subsampled by 2 or 4.

        Calls and clips pass t as an (N,) tensor, and expect the frames' own dtype and scale back.
        If a subclass adds a keyword argument `out`, clips pass the place where the frames belong.
        """
        raise NotImplementedError

    def render_groups(self, starts: Planes, ends: Planes, motion: Any, t: Time) -> Planes:
        """`render` for each of a video frame's groups of planes, such as Y and UV."""
        return tuple(self.render(a, b, motion, t) for a, b in zip(starts, ends, strict=True))

    def forward(
        self, frame0: Tensor, frame1: Tensor, t: Time = 0.5, *, max_memory: int = DEFAULT_MEMORY
    ) -> Tensor:
        """The frame at time t between two others, in their shape, dtype and device.

        Args:
            frame0, frame1: (..., C, H, W)
            t: From 0 (frame0) to 1 (frame1): a number, or one per sample.
            max_memory: Bytes to spend on temporaries. Larger batches go in chunks.
        """
        a, b, times = as_batch(frame0, frame1, t)
        count, budget = a.shape[0], check_memory(max_memory)
        if (motion := offered(self, frame0, frame1)) is not None:
            out = self.render(a, b, motion, times)
        elif torch.compiler.is_exporting() and not torch.compiler.is_dynamo_compiling():
            with for_any_size():
                out = self.render(a, b, self.estimate(a, b), times)
        elif torch.compiler.is_compiling() or count <= (chunk := pairs_at_once(a, budget)):
            out = self.render(a, b, self.estimate(a, b), times)
        elif is_eager(a, b) and not tracked(times):
            out = allocate(count, a)
            for start in range(0, count, chunk):
                part = slice(start, start + chunk)
                motion, slots = self.estimate(a[part], b[part]), range(count)[part]
                room = room_for(out, slots)
                place(out, slots, into(room, self.render, a[part], b[part], motion, times[part]))
        else:
            parts = zip(a.split(chunk), b.split(chunk), times.split(chunk), strict=True)
            out = torch.cat([self.render(x, y, self.estimate(x, y), at) for x, y, at in parts])
        return stored_like(reshaped(out, frame0.shape), frame0)


def as_batch(frame0: Tensor, frame1: Tensor, t: Time) -> tuple[Tensor, Tensor, Tensor]:
    """Checked frames as (N, C, H, W) and their times as (N,)."""
    check_pair(frame0, frame1, "(..., C, H, W)")
    shape = math.prod(frame0.shape[:-3]), *frame0.shape[-3:]
    return frame0.reshape(shape), frame1.reshape(shape), live_times(t, frame0)


def stage(given: nn.Module | None, default: type[nn.Module], **settings: int) -> nn.Module:
    """The stage that the user passed, or the default one."""
    if given is None:
        return default(**settings)
    if not isinstance(given, nn.Module):
        raise TypeError(
            f"A stage must be an nn.Module such as {default.__name__}(), got {given!r}."
        )
    return given
