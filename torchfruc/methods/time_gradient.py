"""The derivative of a new frame with respect to its time."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchfruc._dispatch.tracking import tracked
from torchfruc._utils.torch_internals import transformed
from torchfruc.ops.checks import Time, check_pair, differentiable_times
from torchfruc.ops.frames import as_float

Render = TypeVar("Render", bound=Callable[..., Tensor])


def with_time_gradient(step: float) -> Callable[[Render], Render]:
    """Give a method's `render` a derivative in t: the secant from t - `step` to t + `step`.

    Positions are rounded, so the exact derivative would see the cross-fade and none of the motion.
    The secant takes two more frames, and only when t asks for a derivative. The decorated function
    gets checked frames, and t as an (N,) tensor.
    """

    def decorate(render: Render) -> Render:
        @functools.wraps(render)
        def checked(
            self: Any, frame0: Tensor, frame1: Tensor, motion: Any, t: Time = 0.5
        ) -> Tensor:
            check_pair(frame0, frame1)
            is_constant = isinstance(t, (int, float))
            t = differentiable_times(t, frame0)
            if is_constant or not (frame0.is_floating_point() and _wants_derivative(t)):
                return render(self, frame0, frame1, motion, t)

            now = t.detach()
            early = (now - step).clamp(min=0)
            late = (now + step).clamp(max=1)
            floats = as_float(frame0), as_float(frame1)
            change = render(self, *floats, motion, late) - render(self, *floats, motion, early)
            zero_with_grad = ((t - now) / (late - early)).view(-1, 1, 1, 1)
            shift = (zero_with_grad * change.nan_to_num(0, 0, 0)).to(frame0.dtype)
            return render(self, frame0, frame1, motion, now) + shift

        return cast(Render, checked)

    return decorate


def _wants_derivative(t: Tensor) -> bool:
    """Under a compiled `torch.func` transform there is no telling, so any t may."""
    return tracked(t) or (torch.compiler.is_compiling() and transformed())
