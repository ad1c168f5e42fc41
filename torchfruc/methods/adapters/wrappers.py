"""Users' modules and functions as methods."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchfruc._utils.modules import accepted, is_stock, names_argument, uncompiled
from torchfruc._utils.torch_internals import has_hooks, has_pre_hooks, required, transformed
from torchfruc.methods.base import Interpolator, attach_motion
from torchfruc.ops.checks import Time, as_times, differentiable_times
from torchfruc.ops.frames import Planes, as_float, round_to_source

_DARKEST = 4  # levels; a network that works in [0, 1] may overshoot, but not this far


class Function(nn.Module):
    """A plain `function(frame0, frame1, t)` as a module."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> Tensor:
        return self.function(frame0, frame1, t)


class PairModule(Interpolator):
    """Any module as a method. It is called as `(frame0, frame1, t)` and sees one pair at a time."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def render(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Time = 0.5) -> Tensor:
        t = times_for(t, frame0)
        return round_to_source(call_module(self.module, frame0, frame1, t), frame0, frame1, t)


class Delegating(Interpolator):
    """A method that renders in its own way, with the motion of the `method` inside it."""

    def __init__(self, method: Interpolator) -> None:
        super().__init__()
        self.method = method
        self.needs_rgb = method.needs_rgb
        self.copies_frames = method.copies_frames

    @property
    def uses_neighbours(self) -> bool:
        return self.method.uses_neighbours

    def guides(self, starts: Planes, ends: Planes) -> tuple[Tensor, Tensor]:
        return self.method.guides(starts, ends)

    def estimate(self, frame0: Tensor, frame1: Tensor, **options: Any) -> Any:
        return self.method.estimate(frame0, frame1, **accepted(self.method, "estimate", **options))

    def link(self, motion: Any, before: Any, after: Any, gaps: Tensor) -> Any:
        return self.method.link(motion, before, after, gaps)

    def shown_time(self, t: Tensor) -> Tensor:
        return self.method.shown_time(t)


class CalledMethod(Delegating):
    """A method whose call must not be skipped: it has hooks, its own `forward`, or is compiled."""

    def __init__(self, module: nn.Module, method: Interpolator) -> None:
        super().__init__(method)
        self.module = module

    def render(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Time = 0.5) -> Tensor:
        t = times_for(t, frame0)
        carrier = attach_motion(self.method, motion, frame0, frame1)
        # The keyword holds for any frames, so it goes only to code that knows what it passes on.
        is_asked_for = names_argument(self.method, "motion") and not (
            has_pre_hooks(self.module) or has_pre_hooks(self.method)
        )
        options = {"motion": motion} if is_asked_for else {}
        frame = call_module(self.module, carrier, frame1, t, **options)
        return round_to_source(frame, frame0, frame1, t)


def for_clips(module: nn.Module) -> Interpolator:
    """Adapt any module for clips, which call `estimate` and `render` and not `forward`."""
    method = uncompiled(module)
    if not isinstance(method, Interpolator):
        return PairModule(module)
    if module is not method and not has_hooks(module) and next(method.parameters(), None) is None:
        module = method  # the compiler can speed up a network, but not the ops
    if module is method and is_stock(method, Interpolator):
        return method
    return CalledMethod(module, method)


def times_for(t: Time, frames: Tensor) -> Tensor:
    """Return the times to hand to a module. No derivative can come back through integer frames."""
    return differentiable_times(t, frames) if frames.is_floating_point() else as_times(t, frames)


def call_module(
    module: nn.Module, frame0: Tensor, frame1: Tensor, t: Tensor, **options: Any
) -> Tensor:
    """Return a user's module's frames as floats, if they have the right shape."""
    try:
        frame = module(frame0, frame1, t, **options)
    except RuntimeError as error:
        if not frame0.is_floating_point() or frame0.shape[1] != 3:
            error.add_note(
                f"{type(module).__name__} was given {frame0.dtype} frames shaped "
                f"{tuple(frame0.shape)}. For padded float RGB, wrap it in torchfruc.NetworkMethod."
            )
        raise
    if not isinstance(frame, Tensor) or frame.shape != frame0.shape:
        raise ValueError(
            f"A method must return one tensor shaped like its frames, {tuple(frame0.shape)}; "
            f"{type(module).__name__} gave {getattr(frame, 'shape', type(frame))}."
        )
    if frame.is_floating_point() and not frame0.is_floating_point():
        _check_scale(module, frame, frame0, frame1)
    return as_float(frame)


def _check_scale(module: nn.Module, frame: Tensor, frame0: Tensor, frame1: Tensor) -> None:
    """Refuse floats of about 0 to 1 for bright integer frames. They would be rounded to black."""
    if not frame.numel() or frame.is_meta or torch.compiler.is_compiling() or transformed():
        return
    peak = frame.detach().amax()
    brightness = torch.minimum(as_float(frame0).mean(), as_float(frame1).mean())
    is_valid = (peak == 0) | (peak > _DARKEST) | (brightness <= 2 * _DARKEST) | peak.isnan()
    problem = (
        f"{type(module).__name__} was given {frame0.dtype} frames, and returned floats of about 0 "
        "to 1. A method must keep the scale of its frames. Scale its result back, or wrap it in "
        "torchfruc.NetworkMethod, which gives it floats from 0 to 1."
    )
    if frame.is_cuda:  # an assertion on the device does not wait for it
        required("_assert_async")(is_valid, problem)
    elif not is_valid:
        raise ValueError(problem)
