"""Joining an op's torch code, which is its specification, to its kernels as one custom op."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfruc import _migrations
from torchfruc._dispatch import derivatives
from torchfruc._dispatch.backend import give_up, is_eager, kernel_for, uses_kernels, uses_numba
from torchfruc._dispatch.derivatives import Op
from torchfruc._utils.errors import CompileError
from torchfruc._utils.limits import check_size
from torchfruc._utils.torch_internals import transformed

_library = torch.library.Library("torchfruc", "DEF")
_migrations.define_former_ops(_library)


def twin(*, fake: Op, renders: bool = False, overlaps: bool = False) -> Callable[[Op], Op]:
    """Pair a function of tensors with the kernels of the same name, at the same path.

    Together they become the custom op `torchfruc::<name>`, which `torch.compile`, `torch.export`
    and `torch.func` treat as one node. The caller checks the arguments: kernels trust them.

    Args:
        fake: Makes empty outputs of the right shapes from the same arguments.
        renders: Whether the first two arguments are frames, in which the first output is piecewise
            linear, and every tensor holds independent samples in its first dimension. If so the op
            is differentiable in the frames, and float64 stays on the torch code. A back end may
            have its backward pass in the folder's `adjoint.py`, as `name(grad, *args)`.
        overlaps: Whether the op converts both frames of each pair. Where no tracer can take its
            results for separate tensors, its CPU twin then gets `overlap=True`, and may return two
            views of one clip. Later kernels see that, and work on each inner frame once.
    """

    def decorate(spec: Op) -> Op:
        module = spec.__module__.removeprefix("torchfruc.ops.")
        name = spec.__name__.lstrip("_").removesuffix("_spec")

        def run(*args: Any, dispatched: bool = False) -> Any:
            # The custom op calls this function too, with `dispatched` set.
            if not dispatched and not _skips_dispatcher(args, renders):
                return op(*args)
            first = args[0]
            if first.numel() == 0:
                return fake(*args)
            if renders:
                check_size(*first.shape[2:])  # An exported program has not checked it.

            kernel = kernel_for(module, name, first.device)
            needs_float64 = renders and first.dtype == torch.float64
            if kernel and not needs_float64:
                try:
                    if overlaps and not dispatched and uses_numba(first):
                        return kernel(*args, overlap=True)
                    return kernel(*args)
                except CompileError as error:
                    give_up(module, name, error)

            with _without_autocast(first.device):
                result = spec(*args)
            # The results must have the strides that `fake` promises a compiler.
            if isinstance(result, Tensor):
                return result.contiguous()
            return tuple(part.contiguous() for part in result)

        schema = torch.library.infer_schema(spec, mutates_args=())
        execute = functools.partial(run, dispatched=True)
        op = define_op(name, schema, execute, fake=fake, by_sample=renders)
        if renders:
            _differentiate(op, spec, fake, module, name, schema)
        else:
            _library.impl(name, derivatives.without_derivatives(op), "Autograd")
        return functools.wraps(spec)(run)

    return decorate


def _skips_dispatcher(args: tuple[Any, ...], renders: bool) -> bool:
    """Return whether to bypass the custom op, whose dispatch costs more than a small kernel."""
    first = args[0]
    if is_eager(*args):
        return True
    if first.is_cpu or torch.compiler.is_compiling() or transformed():
        return False
    # On devices without kernels, call the torch code directly, so that meta and fake tensors
    # exercise it too.
    frames = args[:2] if renders else args[:1]
    return not (uses_kernels(first.device) or derivatives.differentiated(*frames))


def _without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if on else contextlib.nullcontext()


def define_op(name: str, schema: str, execute: Op, *, fake: Op, by_sample: bool) -> Any:
    """Register `torchfruc::<name>` with its fake and its `vmap` rule, and return it."""
    _library.define(name + schema)
    _library.impl(name, execute, "CompositeExplicitAutograd")
    op = getattr(torch.ops.torchfruc, name).default
    torch.library.register_fake(op, fake, lib=_library)
    torch.library.register_vmap(op, derivatives.vmap_rule(op, by_sample=by_sample), lib=_library)
    return op


def _differentiate(op: Op, spec: Op, fake: Op, module: str, name: str, schema: str) -> None:
    """Define the adjoint and the tangent of a rendering op, and the derivatives of all three."""
    adjoint_module = ".".join([*module.split(".")[:-1], "adjoint"])

    def fake_adjoint(grad: Tensor, frame0: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
        return frame0.new_empty(frame0.shape), frame0.new_empty(frame0.shape)

    def fake_tangent(tangent0: Tensor, tangent1: Tensor, *args: Any) -> Tensor:
        return derivatives.first_output(fake(*args))

    def run_adjoint(grad: Tensor, frame0: Tensor, *rest: Any) -> tuple[Tensor, ...]:
        if grad.numel() == 0:
            return fake_adjoint(grad, frame0)
        if frame0.dtype != torch.float64:
            kernel = kernel_for(adjoint_module, name, grad.device)
            try:
                if kernel:
                    return tuple(part.to(frame0.dtype) for part in kernel(grad, frame0, *rest))
            except CompileError as error:
                give_up(adjoint_module, name, error)
        with _without_autocast(grad.device):
            return derivatives.adjoint_of(spec, grad, frame0, *rest)

    def run_tangent(*args: Any) -> Tensor:
        if args[0].numel() == 0:
            return fake_tangent(*args)
        with _without_autocast(args[0].device):
            return derivatives.tangent_of(spec, *args)

    inputs = schema[1 : schema.rindex(") ->")]
    adjoint = define_op(
        f"{name}_adjoint",
        f"(Tensor grad, {inputs}) -> (Tensor, Tensor)",
        run_adjoint,
        fake=fake_adjoint,
        by_sample=True,
    )
    tangent = define_op(
        f"{name}_tangent",
        f"(Tensor change0, Tensor change1, {inputs}) -> Tensor",
        run_tangent,
        fake=fake_tangent,
        by_sample=True,
    )
    # The tangent and the adjoint are linear, so each is its own derivative and the other's
    # transpose. That closes the set, and gives derivatives of any order.
    rules = {
        op: derivatives.Rule(varying=2, saved_from=0, jvp=tangent, vjp=adjoint),
        tangent: derivatives.Rule(varying=2, saved_from=2, jvp=tangent, vjp=adjoint),
        adjoint: derivatives.Rule(varying=1, saved_from=1, jvp=adjoint, vjp=tangent),
    }
    for each, rule in rules.items():
        _library.impl(each, derivatives.with_derivatives(each, rule), "Autograd")
