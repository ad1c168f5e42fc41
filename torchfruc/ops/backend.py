"""The one place that chooses between an op's torch code and its twins."""

import contextlib
import functools
import importlib
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

_BACKENDS = ("auto", "torch", "numba")
_backend = ContextVar("backend", default="auto")


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Choose the implementation of the ops, in this thread, for the length of a `with` block.

    Args:
        name: `"auto"` runs CPU tensors on the Numba kernels and all others on the torch ops.
            `"torch"` never uses the kernels. `"numba"` raises where they cannot run.

    Example:
        >>> import torch, torchfruc
        >>> frame = torch.rand(3, 32, 32)
        >>> with torchfruc.use_backend("torch"):
        ...     torchfruc.interpolate(frame, frame).equal(frame)
        True
    """
    if name not in _BACKENDS:
        raise ValueError(f"Unknown back end {name!r}. Choose one of {', '.join(_BACKENDS)}.")
    if name == "numba" and (problem := _kernel_problem()):
        raise RuntimeError(f"{problem} Fix that, or use the back end 'auto' or 'torch'.")
    token = _backend.set(name)
    try:
        yield
    finally:
        _backend.reset(token)


@functools.cache
def _kernel_problem() -> str | None:
    try:
        numba = importlib.import_module("numba")
    except (ImportError, OSError) as error:
        return f"The CPU kernels need Numba, which failed to load ({error})."
    return (
        "The CPU kernels are off: NUMBA_DISABLE_JIT is set." if numba.config.DISABLE_JIT else None
    )


def uses_kernels(device: torch.device) -> bool:
    """Whether tensors on `device` go to the kernels now."""
    backend = _backend.get()
    if backend == "numba" and device.type != "cpu":
        raise RuntimeError(
            f"The 'numba' back end takes CPU tensors, got {device}. Move them with .cpu(), or "
            "use the back end 'auto'."
        )
    if backend == "torch" or device.type != "cpu":
        return False
    if problem := _kernel_problem():
        warnings.warn(f"{problem} Using the slower torch ops.", RuntimeWarning, stacklevel=1)
    return not problem


def kernels(module: str) -> ModuleType:
    """A module of `torchfruc.kernels.cpu`. Numba loads on the first call."""
    return importlib.import_module(f"torchfruc.kernels.cpu.{module}")


def kernel_for(module: str, name: str, device: torch.device) -> Callable[..., Any] | None:
    """The twin of the op `name` in `torchfruc.ops.<module>` that `device` is to run now, if any."""
    return getattr(kernels(module), name) if uses_kernels(device) else None


def plain(*tensors: Tensor) -> bool:
    """Whether these are real CPU tensors, and neither autograd nor a tracer is watching them."""
    return (
        not (torch.compiler.is_compiling() or torch.jit.is_tracing() or is_in_torch_dispatch_mode())
        and all(type(x) is Tensor and not x.requires_grad for x in tensors)
        and uses_kernels(tensors[0].device)
    )
