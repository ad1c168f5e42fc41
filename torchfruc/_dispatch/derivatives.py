"""Derivatives and `vmap` for the custom ops.

Once its motion is fixed, a rendering op is piecewise linear in its two frames. Two more ops
therefore give every derivative, of any order and in either mode: `<name>_tangent` is that linear
map, and `<name>_adjoint` its transpose. Both take the op's own arguments after theirs, so nothing
but the inputs is kept for the backward pass.
"""

import contextlib
import contextvars
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfruc._dispatch.copying import slice_size
from torchfruc._dispatch.tracking import refuse_derivative
from torchfruc._utils.torch_internals import (
    autograd_inside_op,
    required,
    transformed,
    transforms_active,
)

Op = Callable[..., Any]

_GROWTH = 16  # the torch code keeps about this many values for each that it renders
_EXPORTED = "For one in t, export the method with an example t that requires a gradient."


class Rule(NamedTuple):
    """How to differentiate an op that is linear in its first arguments.

    Attributes:
        varying: How many of the first arguments it is linear in.
        saved_from: The number of the first argument that its derivatives need.
        jvp: The op that takes their tangents, and then the saved arguments.
        vjp: The op that takes the gradients of its results, and then the saved arguments.
    """

    varying: int
    saved_from: int
    jvp: Op
    vjp: Op


def adjoint_of(spec: Op, grad: Tensor, *args: Any) -> tuple[Tensor, ...]:
    """Return the gradients of both frames, from the torch code `spec(*args)`."""

    def pull(grad: Tensor, *part: Any) -> tuple[Tensor, ...]:
        with _recording(spec, *part) as (frame, sources):
            return torch.autograd.grad(frame, sources, grad.detach())

    return _in_slices(pull, grad, *args)


def tangent_of(spec: Op, change0: Tensor, change1: Tensor, *args: Any) -> Tensor:
    """Return how the torch code `spec(*args)` changes with its frames."""

    def push(first: Tensor, second: Tensor, *part: Any) -> tuple[Tensor, ...]:
        # Forward mode does not nest, so this transposes the backward pass instead.
        with _recording(spec, *part) as (frame, sources):
            probe = torch.zeros_like(frame, requires_grad=True)
            pulled = torch.autograd.grad(frame, sources, probe, create_graph=True)
            return torch.autograd.grad(pulled, probe, (first.detach(), second.detach()))

    return _in_slices(push, change0, change1, *args)[0]


def first_output(result: Tensor | Sequence[Tensor]) -> Tensor:
    """Return the frames that a rendering op returned."""
    return result if isinstance(result, Tensor) else result[0]


@contextlib.contextmanager
def _recording(spec: Op, *args: Any) -> Iterator[tuple[Tensor, list[Tensor]]]:
    """Yield the result of the torch code and its two frames, with autograd on inside an op."""
    with autograd_inside_op():
        frame0, frame1, *rest = (x.detach() if isinstance(x, Tensor) else x for x in args)
        sources = [frame0.requires_grad_(), frame1.requires_grad_()]
        yield first_output(spec(*sources, *rest)), sources


def _in_slices(function: Op, frames: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    """Call `function` on a few samples at a time, and join its results."""
    size = max(slice_size(frames.device) // (_GROWTH * frames[0].numel()), 1)
    results = [
        function(*(x[n : n + size] if isinstance(x, Tensor) else x for x in (frames, *rest)))
        for n in range(0, len(frames), size)
    ]
    return tuple(torch.cat(parts).contiguous() for parts in zip(*results, strict=True))


class Recomputed(torch.autograd.Function):
    """`apply(function, *inputs)` of a linear function, whose temporaries are not kept.

    Unlike `torch.utils.checkpoint`, it works under `torch.func` and does not load the compiler.
    """

    @staticmethod
    def forward(ctx: Any, function: Op, *inputs: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        return function(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs = [x.detach() for x in ctx.saved_tensors]
        create_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            result = ctx.function(*(x.requires_grad_() for x in inputs))
        return None, *torch.autograd.grad(result, inputs, grad, create_graph=create_graph)


def without_derivatives(op: Op) -> Op:
    """Return the autograd kernel of an op whose results are decisions, such as vectors."""

    def kernel(*args: Any) -> Any:
        with required("_C:_AutoDispatchBelowAutograd")():
            return op(*args)

    return kernel


def with_derivatives(op: Op, rule: Rule) -> Op:
    """Return the autograd kernel of an op that follows `rule`.

    `torch.library.register_autograd` would leave out forward mode and `torch.func`. This kernel
    acts as torch's own do, once for each level of transform, in compiled and exported graphs too.
    """
    below = without_derivatives(op)
    is_rendering_op = rule.saved_from == 0  # and not its adjoint or tangent

    # Made on first use, so that inference needs none of the private names in it.
    linear = functools.cache(lambda: _linear_function(op, rule))

    def kernel(*args: Any) -> Any:
        if is_rendering_op:
            # A call detaches these. Only an exported graph can leave one attached.
            for constant in args[rule.varying :]:
                if isinstance(constant, Tensor):
                    refuse_derivative("t or the motion", constant, _EXPORTED)
        if not differentiated(*args[: rule.varying]):
            return below(*args)
        with required("_functorch.utils:enable_single_level_autograd_function")():
            return linear().apply(*args)

    return kernel


def _linear_function(op: Op, rule: Rule) -> Any:
    """Return the autograd function behind `with_derivatives`."""
    below_autograd = required("_C:_AutoDispatchBelowAutograd")
    base = required("autograd.function:_SingleLevelFunction")
    forward_mode = required("autograd.forward_ad:_set_fwd_grad_enabled")

    class Linear(base):  # type: ignore[misc, valid-type]
        @staticmethod
        def forward(*args: Any) -> Any:
            # Both modes are turned on again for the outer levels of transforms.
            with torch.enable_grad(), forward_mode(True), below_autograd():
                return op(*args)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
            saved = inputs[rule.saved_from :]
            tensors = [x if isinstance(x, Tensor) else None for x in saved]
            ctx.save_for_backward(*tensors)
            ctx.save_for_forward(*tensors)
            ctx.settings = [None if isinstance(x, Tensor) else x for x in saved]
            # A rendering op may return more than its frames. An adjoint's results are all linear.
            extras = () if isinstance(output, Tensor) or rule.varying == 1 else output[1:]
            ctx.mark_non_differentiable(*extras)
            ctx.extra_count = len(extras)
            ctx.constant_count = len(inputs) - rule.varying
            ctx.scope = contextvars.copy_context()  # which holds the choice of back end

        @staticmethod
        def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
            found = _call_with_saved(ctx, rule.vjp, grads[: len(grads) - ctx.extra_count])
            return *found, *[None] * ctx.constant_count

        @staticmethod
        def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor | None, ...]:
            with forward_mode(transforms_active()):
                found = _call_with_saved(ctx, rule.jvp, tangents[: rule.varying])
            return *found, *[None] * ctx.extra_count

    return Linear


def differentiated(*frames: Tensor) -> bool:
    """Return whether a derivative may have to pass through these frames."""
    wanted = torch.is_grad_enabled() and any(frame.requires_grad for frame in frames)
    return wanted or (transformed() and frames[0].is_floating_point())


def _call_with_saved(ctx: Any, op: Op, changes: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Call `op` on `changes` and the saved arguments, with the back end of the forward pass."""
    pairs = zip(ctx.saved_tensors, ctx.settings, strict=True)
    args = [setting if tensor is None else tensor.detach() for tensor, setting in pairs]
    result = ctx.scope.copy().run(op, *changes, *args)
    return (result,) if isinstance(result, Tensor) else tuple(result)


def _map_results(function: Op, *results: Any) -> Any:
    """Apply `function` to the results of an op, or part by part if they are tuples."""
    return function(*results) if isinstance(results[0], Tensor) else tuple(map(function, *results))


def vmap_rule(op: Op, *, by_sample: bool) -> Op:
    """Return the `vmap` rule of an op.

    Args:
        op: The custom op.
        by_sample: Whether every tensor holds independent samples in its first dimension. If so,
            the mapped dimension joins that one in a single call. If not, the op is called in turn.
    """

    def rule(info: Any, dims: Sequence[Any], *args: Any) -> tuple[Any, int]:
        count = info.batch_size

        def mapped_first(tensor: Tensor, dim: int | None) -> Tensor:
            return tensor.expand(count, *tensor.shape) if dim is None else tensor.movedim(dim, 0)

        def arguments(pick: Callable[[Tensor], Tensor]) -> list[Any]:
            return [
                pick(mapped_first(x, dim)).contiguous() if isinstance(x, Tensor) else x
                for x, dim in zip(args, dims, strict=True)
            ]

        if by_sample:
            result = op(*arguments(lambda x: x.flatten(0, 1)))
            return _map_results(lambda x: x.unflatten(0, (count, x.shape[0] // count)), result), 0
        results = [op(*arguments(operator.itemgetter(n))) for n in range(count)]
        return _map_results(lambda *parts: torch.stack(parts), *results), 0

    return rule
