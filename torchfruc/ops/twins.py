"""Joining an op's torch code to its kernels, as one custom op."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfruc.ops.backend import kernel_for, plain

_KERNEL_DTYPES = (torch.uint8, torch.uint16, torch.float32)
_library = torch.library.Library("torchfruc", "DEF")

Op = Callable[..., Any]


def twin(*, fake: Op, renders: bool = False) -> Callable[[Op], Op]:
    """Pair a function of tensors with the kernels of the same name, at the same path.

    Together they become the custom op `torchfruc::<name>`, which `torch.compile` and
    `torch.export` treat as one node. The caller checks the arguments: kernels trust them.

    An op that returns finished frames may be called with `out=`, which its kernels must take too.

    Args:
        fake: Makes empty outputs of the right shapes from the same arguments.
        renders: Whether the first two arguments are frames that the first output is a mix of.
            If so the op is differentiable in them, and float64 stays on the torch code.
    """

    def decorate(spec: Op) -> Op:
        module = spec.__module__.removeprefix("torchfruc.ops.")
        name = spec.__name__.lstrip("_").removesuffix("_spec")

        def execute(first: Tensor, *rest: Any) -> Any:
            if first.numel() == 0:
                return fake(first, *rest)
            kernel = kernel_for(module, name, first.device)
            if kernel and not (renders and first.dtype == torch.float64):
                return kernel(first, *rest)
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

        def call(first: Tensor, *rest: Any, out: Tensor | None = None) -> Any:
            if out is None:
                direct = not (torch.compiler.is_compiling() or first.is_cpu)
                return execute(first, *rest) if direct else op(first, *rest)
            if _writable(out, first, rest[0]) and (kernel := kernel_for(module, name, out.device)):
                return kernel(first, *rest, out=out)
            return out.copy_(call(first, *rest))

        return functools.wraps(spec)(call)

    return decorate


def _writable(out: Tensor, frame0: Tensor, frame1: Tensor) -> bool:
    """Whether a kernel can finish its frames in `out` itself."""
    fits = out.dtype in _KERNEL_DTYPES and out.numel() > 0 and out.stride(-1) == 1
    return fits and plain(out, frame0, frame1)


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
