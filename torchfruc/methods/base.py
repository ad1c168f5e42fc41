"""What every method has in common."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchfruc._dispatch.copying import allocate, place, reshaped
from torchfruc._inputs.layouts import stored_like
from torchfruc._utils.torch_internals import for_any_size, transformed
from torchfruc.methods.decomposition import Decomposition
from torchfruc.methods.memory import DEFAULT_MEMORY, check_memory, pairs_at_once
from torchfruc.ops.checks import Time, check_pair, differentiable_times, refuse_mask
from torchfruc.ops.field import Record
from torchfruc.ops.frames import Planes, luma


class Interpolator(nn.Module):
    """The base class of the methods. One estimate of a pair's motion serves any number of times.

    A subclass defines `render`. It also defines `estimate` if it has motion to share between times,
    and `link` if it looks beyond a pair. It then works wherever a `method` is asked for.

    Attributes:
        needs_rgb: Whether `convert` must turn a video into RGB, instead of going plane by plane.
        copies_frames: Whether every new frame is a copy of one source, the one at `shown_time`.

    Example:
        >>> class Brighter(Interpolator):
        ...     def render(self, frame0, frame1, motion, t):
        ...         return torch.maximum(frame0, frame1)
        >>> Brighter()(torch.zeros(2, 1, 1, 1), torch.ones(2, 1, 1, 1)).flatten()
        tensor([1., 1.])
    """

    needs_rgb = False
    copies_frames = False

    @property
    def uses_neighbours(self) -> bool:
        """Whether clips should pass the motion through `link`."""
        return False

    def forward(
        self,
        frame0: Tensor,
        frame1: Tensor,
        t: Time = 0.5,
        *,
        motion: Any = None,
        max_memory: int = DEFAULT_MEMORY,
    ) -> Tensor:
        """Make the frame at time t between two others.

        In a clip, a subclass's own `forward` gets the clip's motion in two ways. It goes with the
        frames, if the subclass passes on the very tensors that it was given. A subclass that casts
        or normalises them should take the keyword `motion` and pass that on too.

        Args:
            frame0: The earlier frames. (..., C, H, W)
            frame1: The later frames, of the same shape, dtype and device.
            t: From 0 (frame0) to 1 (frame1): a number, or one for each sample.
            motion: The motion of these frames, if it has been estimated already.
            max_memory: Bytes to spend on temporaries. Larger batches go in chunks.

        Returns:
            The new frames, in the shape, dtype and device of the sources.
        """
        if not self.copies_frames:
            refuse_mask(frame0)
        a, b, times = as_batch(frame0, frame1, t)
        budget = check_memory(max_memory)
        if motion is None:
            motion = attached_motion(self, frame0, frame1)

        if motion is not None:
            frames = self.render(a, b, motion, times)
        elif torch.compiler.is_exporting() and not torch.compiler.is_dynamo_compiling():
            with for_any_size():
                frames = self.render(a, b, self.estimate(a, b), times)
        elif torch.compiler.is_compiling() or len(a) <= pairs_at_once(a, budget):
            frames = self.render(a, b, self.estimate(a, b), times)
        else:
            frames = self._in_chunks(a, b, times, pairs_at_once(a, budget))
        return stored_like(reshaped(frames, frame0.shape), frame0)

    def estimate(self, frame0: Tensor, frame1: Tensor) -> Any:
        """Estimate the motion of a batch of pairs.

        Args:
            frame0: The earlier frames. In a clip, these are the pictures that `guides` made of
                them. (N, C, H, W)
            frame1: The later frames, likewise.

        Returns:
            A tensor or a record with a row for each pair. The base class gives an empty record.
        """
        return Record()

    def render(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Time = 0.5) -> Tensor:
        """Make the frames at time t from motion that has been estimated.

        Args:
            frame0: The earlier frames, or planes of them subsampled by 2 or 4. (N, C, H, W)
            frame1: The later frames, likewise.
            motion: From `estimate` or `link`.
            t: From 0 to 1. Calls and clips pass it as an (N,) tensor.

        Returns:
            The new frames, in the dtype and on the scale of the sources. (N, C, H, W)
        """
        raise NotImplementedError

    def decompose(
        self, frame0: Tensor, frame1: Tensor, t: Time = 0.5, *, motion: Any = None
    ) -> Decomposition:
        """Make the frame at time t, with both warped frames, their mask and the flow.

        The frame and the warped frames have gradients with respect to both sources. A subclass may
        call this from its own `forward`, or from its own `render` with the `motion` it is given.

        Args:
            frame0: The earlier frames, as floats. Leading dimensions become one N. (..., C, H, W)
            frame1: The later frames, likewise.
            t: From 0 (frame0) to 1 (frame1): a number, or one for each sample.
            motion: The motion of these frames, if it has been estimated already.

        Returns:
            A `Decomposition`, with `frame`, `warped0`, `warped1`, `mask` and `flow`.

        Example:
            >>> from torchfruc import get_method
            >>> frame0, frame1 = torch.rand(2, 1, 3, 48, 64)
            >>> parts = get_method("fast").decompose(frame0, frame1, 0.25)
            >>> mixed = parts.mask * parts.warped0 + (1 - parts.mask) * parts.warped1
            >>> torch.allclose(mixed, parts.frame, atol=1e-6), parts.flow.shape
            (True, torch.Size([1, 4, 48, 64]))
        """
        refuse_mask(frame0)
        a, b, times = as_batch(frame0, frame1, t)
        if not a.is_floating_point():
            raise TypeError(
                f"decompose takes float frames, got {a.dtype}. Convert them: `frames / 255`. In "
                "a method's `forward`, scale the result back as well."
            )
        if motion is None:
            motion = attached_motion(self, frame0, frame1)
        with for_any_size():
            return self._decompose(a, b, self.estimate(a, b) if motion is None else motion, times)

    def guides(self, starts: Planes, ends: Planes) -> tuple[Tensor, Tensor]:
        """Make the pictures that `estimate` and the cut detector see of a clip's pairs.

        Args:
            starts: The earlier frames as a tuple of one (N, C, H, W) tensor, or a video file's
                groups of planes, such as Y and UV.
            ends: The later frames, likewise.

        Returns:
            The 8-bit luma of the earlier and of the later frames. 2 x (N, 1, H, W)
        """
        return luma(starts[0], ends[0])

    def link(self, motion: Any, before: Any, after: Any, gaps: Tensor) -> Any:
        """Refine the motion of consecutive pairs by their neighbours', if `uses_neighbours`.

        Args:
            motion: From `estimate`, for N pairs in order of time.
            before: That of the one pair before the first.
            after: That of the one pair after the last.
            gaps: The previous and the next pair's duration over each pair's own. It is 0 where
                there is no such pair in the same shot. (N, 2)

        Returns:
            The motion to render with.
        """
        return motion

    def render_groups(self, starts: Planes, ends: Planes, motion: Any, t: Time) -> Planes:
        """Call `render` for each of a video frame's groups of planes, such as Y and UV.

        Args:
            starts: The groups of the earlier frames, each (N, C, h, w).
            ends: Those of the later frames.
            motion: From `estimate` or `link`.
            t: From 0 to 1: a number, or one for each sample.

        Returns:
            The groups of the new frames.
        """
        return tuple([self.render(a, b, motion, t) for a, b in zip(starts, ends, strict=True)])

    def shown_time(self, t: Tensor) -> Tensor:
        """Say which time the frame made for t really shows. Its labels are taken at that time.

        Args:
            t: The times that were asked for. (N,)

        Returns:
            `t` itself, or 0 and 1 for a method that copies a source frame. (N,)
        """
        return t

    def _decompose(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Tensor) -> Decomposition:
        raise NotImplementedError(
            f"{type(self).__name__} has no flow or warped frames to give. Decompose one of the "
            "methods in torchfruc.list_methods(), or a subclass of one."
        )

    def _in_chunks(self, frame0: Tensor, frame1: Tensor, t: Tensor, size: int) -> Tensor:
        chunks = zip(frame0.split(size), frame1.split(size), t.split(size), strict=True)
        rendered = (self.render(a, b, self.estimate(a, b), times) for a, b, times in chunks)
        first = next(rendered)
        if first.requires_grad or transformed():
            return torch.cat([first, *rendered])
        # Filling the result chunk by chunk takes half the memory that joining the chunks would.
        frames = allocate(len(frame0), first)
        place(frames, range(size), first)
        for number, chunk in enumerate(rendered, start=1):
            place(frames, range(number * size, number * size + len(chunk)), chunk)
        return frames


def as_batch(frame0: Tensor, frame1: Tensor, t: Time) -> tuple[Tensor, Tensor, Tensor]:
    """Return checked frames as (N, C, H, W), and their times as (N,)."""
    check_pair(frame0, frame1, "(..., C, H, W)")
    shape = math.prod(frame0.shape[:-3]), *frame0.shape[-3:]
    return frame0.reshape(shape), frame1.reshape(shape), differentiable_times(t, frame0)


def attach_motion(method: Interpolator, motion: Any, frame0: Tensor, frame1: Tensor) -> Tensor:
    """Return a view of `frame0` that takes a clip's motion through a `forward` with no keyword.

    An attribute of the tensor is used because Dynamo can trace it, and because frames that the
    `forward` makes itself, perhaps by flipping these, do not inherit it.
    """
    carrier = frame0.view_as(frame0)
    carrier._clip_motion = method, motion, frame1  # type: ignore[attr-defined]
    return carrier


def attached_motion(method: Interpolator, frame0: Tensor, frame1: Tensor) -> Any:
    """Return the motion that `attach_motion` left for this method and this pair, or None."""
    owner, motion, partner = getattr(frame0, "_clip_motion", (None, None, None))
    return motion if owner is method and partner is frame1 else None


def stage(given: nn.Module | None, default: type[nn.Module], **settings: int) -> nn.Module:
    """Return the stage that the user passed, or else the default one."""
    if given is None:
        return default(**settings)
    if not isinstance(given, nn.Module):
        raise TypeError(
            f"A stage must be an nn.Module such as {default.__name__}(), got {given!r}."
        )
    return given
