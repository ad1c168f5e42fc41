"""Methods by name."""

from collections.abc import Callable
from functools import partial

from torch import Tensor, nn

from torchfruc._inputs.containers import Frames, open_frames, states_alpha
from torchfruc.methods.adapters.alpha import Premultiplied
from torchfruc.methods.adapters.wrappers import Function, PairModule, for_clips
from torchfruc.methods.base import Interpolator
from torchfruc.methods.baselines import Blend, Nearest, Repeat
from torchfruc.methods.memory import DEFAULT_MEMORY
from torchfruc.methods.pyramid import PyramidFRUC
from torchfruc.methods.triple import TripleFRUC
from torchfruc.ops.checks import Time, check_alike, refuse_mask

Method = str | nn.Module | Callable[..., Tensor]

_BUILDERS: dict[str, Callable[[], Interpolator]] = {
    "paper": TripleFRUC,
    "bilateral": partial(TripleFRUC, output="bilateral"),
    "unilateral": partial(TripleFRUC, output="unilateral"),
    "fast": partial(PyramidFRUC, "fast"),
    "quality": partial(PyramidFRUC, "quality"),
    "blend": Blend,
    "repeat": Repeat,
    "nearest": Nearest,
}
_SHARED = {name: build() for name, build in _BUILDERS.items()}  # never handed to users


def list_methods() -> list[str]:
    """List the built-in methods.

    Returns:
        The names that every `method` argument accepts.

    Example:
        >>> list_methods()
        ['paper', 'bilateral', 'unilateral', 'fast', 'quality', 'blend', 'repeat', 'nearest']
    """
    return list(_BUILDERS)


def get_method(method: Method) -> nn.Module:
    """Build a method as a module.

    Args:
        method: A name from `list_methods`, or a module or function called as `(frame0, frame1, t)`.

    Returns:
        A new `Interpolator` for a name, which has no parameters or buffers. A function is wrapped
        in a module, and a module is returned as it is.

    Example:
        >>> import torch
        >>> model = get_method("fast")
        >>> model(torch.rand(2, 3, 48, 64), torch.rand(2, 3, 48, 64), t=0.25).shape
        torch.Size([2, 3, 48, 64])
    """
    if isinstance(method, nn.Module):
        return method
    if callable(method) and not isinstance(method, type):
        return Function(method)
    return _BUILDERS[_known(method)]()


def resolve(method: Method, *, alpha: bool = False) -> Interpolator:
    """Return any method as an `Interpolator` for clips. It may be shared, so do not modify it."""
    model = _SHARED[_known(method)] if isinstance(method, str) else for_clips(get_method(method))
    return Premultiplied(model) if alpha and not model.copies_frames else model


def _known(name: object) -> str:
    choices = f"Pass an nn.Module, a function or one of {', '.join(_BUILDERS)}."
    if not isinstance(name, str):
        raise TypeError(f"{name!r} is not a method. {choices}")
    if name not in _BUILDERS:
        raise ValueError(f"Unknown method {name!r}. {choices}")
    return name


def interpolate(
    frame0: Frames,
    frame1: Frames,
    t: Time = 0.5,
    *,
    method: Method = "quality",
    layout: str | None = None,
    alpha: bool = False,
    max_memory: int = DEFAULT_MEMORY,
) -> Frames:
    """Make the frame at time t between two others.

    The pair is taken as it is. `upconvert` and `resample` also look for scene cuts, and use the
    neighbouring frames, which makes them more accurate.

    Args:
        frame0: The earlier frames: a tensor or a NumPy array shaped (..., C, H, W), or PIL images.
        frame1: The later frames, of the same shape, dtype and device.
        t: From 0 (frame0) to 1 (frame1): a number, or one for each sample.
        method: A name from `list_methods`, or a module or function called as `(frame0, frame1, t)`.
        layout: `"HWC"` if the channels come last. The default is `"CHW"`.
        alpha: If true, the fourth channel, or the second of two, is straight alpha. The colour
            under transparent pixels then stays out of the new frame.
        max_memory: The bytes to spend on temporaries. Larger batches go in chunks.

    Returns:
        The new frames, with the container, shape, dtype and device of `frame0`.

    Example:
        >>> import torch
        >>> frames = torch.rand(2, 4, 3, 48, 64)
        >>> interpolate(frames[0], frames[1], torch.tensor([0.2, 0.4, 0.6, 0.8])).shape
        torch.Size([4, 3, 48, 64])
    """
    alpha = alpha or states_alpha(frame0)
    model = method if isinstance(method, nn.Module) and not alpha else resolve(method, alpha=alpha)
    if not isinstance(model, Interpolator):
        model = PairModule(model)
    # A subclass's `forward` need not take a budget that nobody gave.
    budget = {} if max_memory == DEFAULT_MEMORY else {"max_memory": max_memory}
    if not model.copies_frames:
        refuse_mask(frame0)
        refuse_mask(frame1)
    first = open_frames(frame0, layout, "frame0")
    second = open_frames(frame1, layout, "frame1")
    check_alike(first, second, "frame0 and frame1")
    return first.restore(model(first.whole(), second.whole(), t, **budget))
