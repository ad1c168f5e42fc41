"""The derivative of a new frame in t."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchfruc.calls.modules import names_out
from torchfruc.dispatch.copying import fill
from torchfruc.dispatch.tracking import tracked, transformed
from torchfruc.ops.checks import Time, check_pair, live_times
from torchfruc.ops.frames import as_float

Render = TypeVar("Render", bound=Callable[..., Tensor])


def sloped(step: float) -> Callable[[Render], Render]:
    """Give a method's `render` a derivative in t: the secant from t - `step` to t + `step`.

    Positions are rounded, so the exact derivative would see the cross-fade and none of the motion.
    The secant takes two more frames, and only when t asks for a derivative.
    """

    def decorate(render: Render) -> Render:
        takes_out = names_out(render)

        @functools.wraps(render)
        def timed(
            self: Any,
            frame0: Tensor,
            frame1: Tensor,
            motion: Any,
            t: Time = 0.5,
            *,
            out: Tensor | None = None,
        ) -> Tensor:
            if not isinstance(t, (int, float)):
                check_pair(frame0, frame1)
                t = live_times(t, frame0)
            if not (isinstance(t, Tensor) and frame0.is_floating_point() and _wanted(t)):
                if takes_out:
                    return render(self, frame0, frame1, motion, t, out=out)
                return fill(out, render(self, frame0, frame1, motion, t))
            now, a, b = t.detach(), as_float(frame0), as_float(frame1)
            early, late = (now - step).clamp(min=0), (now + step).clamp(max=1)
            change = render(self, a, b, motion, late) - render(self, a, b, motion, early)
            naught = ((t - now) / (late - early)).view(-1, 1, 1, 1)
            shift = (naught * change.nan_to_num(0, 0, 0)).to(frame0.dtype)
            return fill(out, render(self, frame0, frame1, motion, now) + shift)

        return cast(Render, timed)

    return decorate


def _wanted(t: Tensor) -> bool:
    """Whether t wants a derivative. Under a compiled `torch.func` transform, any t may."""
    return tracked(t) or (torch.compiler.is_compiling() and transformed())
