"""The one place that chooses between an op's torch code and its Numba twin."""

import contextlib
import functools
import importlib
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import ModuleType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

_BACKENDS = ("auto", "torch", "numba")
_KERNEL_DTYPES = (torch.uint8, torch.uint16, torch.float32)
_backend = ContextVar("backend", default="auto")
_room: ContextVar[Tensor | None] = ContextVar("room", default=None)
_library = torch.library.Library("torchfruc", "DEF")

Op = TypeVar("Op", bound=Callable[..., Any])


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
    """A module of `torchfruc.kernels`. Numba loads on the first call."""
    return importlib.import_module(f"torchfruc.kernels.{module}")


def plain(*tensors: Tensor) -> bool:
    """Whether these are real CPU tensors, and neither autograd nor a tracer is watching them."""
    return (
        not (torch.compiler.is_compiling() or torch.jit.is_tracing() or is_in_torch_dispatch_mode())
        and all(type(x) is Tensor and not x.requires_grad for x in tensors)
        and uses_kernels(tensors[0].device)
    )


@contextlib.contextmanager
def offering(room: Tensor | None) -> Iterator[None]:
    """Let the first kernel that finishes frames like `room` write them there, to save a copy."""
    token = _room.set(room)
    try:
        yield
    finally:
        _room.reset(token)


def _take_room(frame0: Tensor, frame1: Tensor) -> Tensor | None:
    room = _room.get()
    if room is None or (room.shape, room.dtype) != (frame0.shape, frame0.dtype):
        return None
    if room.dtype not in _KERNEL_DTYPES or not plain(frame0, frame1):
        return None
    _room.set(None)
    return room


def twin(
    module: str, *, fake: Callable[..., Any], renders: bool = False, finishes: bool = False
) -> Callable[[Op], Op]:
    """Pair a function of tensors with the kernel of the same name in `torchfruc.kernels.<module>`.

    The pair becomes the custom op `torchfruc::<name>`, which `torch.compile` and `torch.export`
    treat as one node. The caller checks the arguments: kernels trust them.

    Args:
        module: Where the kernel is.
        fake: Makes empty outputs of the right shapes from the same arguments.
        renders: Whether the first two arguments are frames that the first output is a mix of.
            If so the op is differentiable in them, and float64 stays on the torch code.
        finishes: Whether that mix is the finished frame. If so the kernel also takes `out`.
    """

    def decorate(spec: Op) -> Op:
        name = spec.__name__.lstrip("_").removesuffix("_spec")

        def execute(first: Tensor, *rest: Any) -> Any:
            if first.numel() == 0:
                return fake(first, *rest)
            if uses_kernels(first.device) and not (renders and first.dtype == torch.float64):
                return getattr(kernels(module), name)(first, *rest)
            result = spec(first, *rest)
            if isinstance(result, Tensor):
                return result.contiguous()
            return tuple(part.contiguous() for part in result)

        _library.define(name + torch.library.infer_schema(spec, mutates_args=()))
        _library.impl(name, execute, "CompositeExplicitAutograd")
        op = getattr(torch.ops.torchfruc, name).default
        torch.library.register_fake(op, fake, lib=_library)
        if renders:
            _differentiate(op, spec)

        def call(first: Tensor, *rest: Any) -> Any:
            if torch.compiler.is_compiling():
                return op(first, *rest)
            if finishes and (room := _take_room(first, rest[0])) is not None:
                return getattr(kernels(module), name)(first, *rest, out=room)
            return op(first, *rest) if first.is_cpu else execute(first, *rest)

        return cast(Op, functools.wraps(spec)(call))

    return decorate


def _differentiate(op: Any, spec: Callable[..., Any]) -> None:
    """Give `op` the gradient of its torch code, which runs only in the backward pass."""

    def remember(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        tensors = [value for value in inputs if isinstance(value, Tensor)]
        ctx.save_for_backward(*tensors)
        ctx.settings = inputs[len(tensors) :]

    def backward(ctx: Any, grad: Tensor, *_: Any) -> tuple[Tensor | None, ...]:
        frame0, frame1, *constants = ctx.saved_tensors + ctx.settings

        def render(a: Tensor, b: Tensor) -> Tensor:
            result = spec(a, b, *constants)
            return result if isinstance(result, Tensor) else result[0]

        return (*torch.func.vjp(render, frame0, frame1)[1](grad), *[None] * len(constants))

    torch.library.register_autograd(op, backward, setup_context=remember, lib=_library)
