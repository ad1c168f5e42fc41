"""Users' modules as methods."""

from typing import Any

from torch import Tensor, nn

from torchfruc.methods.base import Interpolator, offering
from torchfruc.ops.checks import Time, as_times, live_times
from torchfruc.ops.frames import Planes, as_float, settle
from torchfruc.private import has_hooks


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
        return super().render(offering(self.method, motion, frame0, frame1), frame1, motion, t)


def for_clips(module: nn.Module) -> Interpolator:
    """A clip takes a method's steps one by one. That must leave out nothing that a call does."""
    methods = _methods_in(module)
    if len(methods) != 1:
        return Wrapped(module)
    (method,) = methods
    compiled = getattr(module, "_orig_mod", None) is method
    if compiled and not _has_hooks(module) and next(method.parameters(), None) is None:
        module = method  # the compiler can speed up a network, but not the ops
    stock = type(method).forward is Interpolator.forward and "forward" not in vars(method)
    return (
        method if module is method and stock and not _has_hooks(method) else Guided(module, method)
    )


def _methods_in(module: nn.Module) -> list[Interpolator]:
    if isinstance(module, Interpolator):
        return [module]
    return [method for child in module.children() for method in _methods_in(child)]


def _has_hooks(module: nn.Module) -> bool:
    return has_hooks(module, "forward", "forward_pre", "backward", "backward_pre")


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
