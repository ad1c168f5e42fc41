"""Users' modules as methods."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torchfruc.calls.modules import call_offering, is_stock, uncompiled
from torchfruc.methods.base import Interpolator
from torchfruc.ops.checks import Time, as_times, live_times
from torchfruc.ops.frames import Planes, as_float, settle
from torchfruc.private import has_hooks


class Function(nn.Module):
    """A plain `function(frame0, frame1, t)` as a module."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, frame0: Tensor, frame1: Tensor, t: Time = 0.5) -> Tensor:
        return self.function(frame0, frame1, t)


class Wrapped(Interpolator):
    """Any module called as `module(frame0, frame1, t)`, such as a network, as a method."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def render(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Time = 0.5) -> Tensor:
        t = times_for(t, frame0)
        return settle(call(self.module, frame0, frame1, t), frame0, frame1, t)


class Guided(Wrapped):
    """A module that is or holds one `method`, which gets the clip's motion as if it were bare."""

    def __init__(self, module: nn.Module, method: Interpolator) -> None:
        super().__init__(module)
        self.method, self.needs_rgb = method, method.needs_rgb

    @property
    def uses_neighbours(self) -> bool:
        return self.method.uses_neighbours

    def guides(self, starts: Planes, ends: Planes) -> tuple[Tensor, Tensor]:
        return self.method.guides(starts, ends)

    def estimate(self, frame0: Tensor, frame1: Tensor) -> Any:
        return self.method.estimate(frame0, frame1)

    def link(self, motion: Any, before: Any, after: Any, gaps: Tensor) -> Any:
        return self.method.link(motion, before, after, gaps)

    def render(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Time = 0.5) -> Tensor:
        def render(first: Tensor) -> Tensor:
            return Wrapped.render(self, first, frame1, motion, t)

        return call_offering(render, self.method, motion, frame0, frame1)


def for_clips(module: nn.Module) -> Interpolator:
    """Adapt `module` for clips, which call `estimate` and `render` directly.

    It is wrapped if that would skip its hooks or its own `forward`.
    """
    methods = _methods_in(module)
    if len(methods) != 1:
        return Wrapped(module)
    (method,) = methods
    if (
        uncompiled(module) is method
        and not has_hooks(module)
        and next(method.parameters(), None) is None
    ):
        module = method  # the compiler can speed up a network, but not the ops
    return method if module is method and is_stock(method, Interpolator) else Guided(module, method)


def _methods_in(module: nn.Module) -> list[Interpolator]:
    if isinstance(module, Interpolator):
        return [module]
    return [method for child in module.children() for method in _methods_in(child)]


def times_for(t: Time, frames: Tensor) -> Tensor:
    """The times to hand to a module. No derivative can come back through integer frames."""
    return live_times(t, frames) if frames.is_floating_point() else as_times(t, frames)


def call(module: nn.Module, frame0: Tensor, frame1: Tensor, t: Tensor) -> Tensor:
    """The module's frames as floats, if they have the right shape."""
    try:
        frame = module(frame0, frame1, t)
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
    return as_float(frame)
