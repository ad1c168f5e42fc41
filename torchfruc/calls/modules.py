"""All that the library infers about a user's module.

The rule is that a shortcut must be invisible. A module is called as a whole, with every option that
it can take, unless it is known to be one of ours that nothing watches or overrides.
"""

import inspect
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

from torchfruc.dispatch.copying import fill
from torchfruc.dispatch.tracking import transformed
from torchfruc.private import constant_result, has_hooks
from torchfruc.tables import capturing

_offer: ContextVar[tuple[Any, ...] | None] = ContextVar("offer", default=None)


def inherits(module: nn.Module | None, kind: type[nn.Module], method: str = "forward") -> bool:
    """Whether a module's method is that of our class `kind`, and not a user's."""
    ours = getattr(type(module), method, None) is getattr(kind, method)
    return ours and method not in vars(module)


def is_stock(module: nn.Module, kind: type[nn.Module]) -> bool:
    """Whether calling the module does what `kind` does and no more, so that it may be skipped."""
    return inherits(module, kind) and not has_hooks(module)


def uncompiled(module: nn.Module) -> nn.Module:
    """The module that `torch.compile` was given, or the module itself."""
    return getattr(module, "_orig_mod", module)


def call_stage(module: nn.Module, *args: Any, **options: Any) -> Any:
    """Call a stage with those of the `options` that it can take."""
    return module(*args, **taken(module, options))


def taken(module: nn.Module, options: dict[str, Any]) -> dict[str, Any]:
    """Those of the `options` that a stage can take."""
    return {name: value for name, value in options.items() if _takes(module, name)}


def _takes(module: nn.Module, name: str) -> bool:
    """Whether a stage can take the option `name`.

    `**kwargs` are taken to go on to the parent class, or else to the stages inside. With neither,
    they take anything.
    """
    module, is_open = uncompiled(module), False
    for owner in (module, *type(module).__mro__):  # libraries patch `forward` on the instance
        if owner is not nn.Module and "forward" in vars(owner):
            for code in _codes(vars(owner)["forward"]):
                if name in _arguments(code):
                    return True
                if not code.co_flags & inspect.CO_VARKEYWORDS:
                    return False
                is_open = True
    return is_open and all(_takes(part, name) for part in _stages_in(module))


def _stages_in(module: nn.Module) -> list[nn.Module]:
    """The children that take two inputs or more, which tells a stage from a layer."""
    found = []
    for child in module.children():
        if isinstance(child, (nn.ModuleList, nn.ModuleDict)):
            found += _stages_in(child)
        elif codes := _codes(type(uncompiled(child)).forward):
            many = codes[-1].co_argcount > 2 or codes[-1].co_flags & inspect.CO_VARARGS
            found += [child] if many else []
    return found


def _codes(function: Any) -> list[Any]:
    """The code of each of a function's decorators, and then its own."""
    code = getattr(function, "__code__", None)
    inner = getattr(function, "__wrapped__", None) or getattr(function, "func", None)  # a partial
    if inner is None and code is not None and code.co_flags & inspect.CO_VARKEYWORDS:
        return [code, *_codes_in_closure(function)]
    return ([] if code is None else [code]) + ([] if inner is None else _codes(inner))


@constant_result  # torch.compile cannot trace a function whose closure it has looked into
def _codes_in_closure(function: Any) -> tuple[Any, ...]:
    """`_codes` of the function that a decorator without `functools.wraps` holds, if it is one."""
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    held = [x for x in cells if hasattr(x, "__code__") and x is not function]
    if len(held) > 1 or function.__name__ == "forward":
        held = [x for x in held if x.__name__ == "forward"]
    return tuple(_codes(held[0])) if held else ()


def _arguments(code: Any) -> tuple[str, ...]:
    return code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]


def names_out(function: Any) -> bool:
    """Whether a function itself has an argument `out`. A decorator might change the result."""
    code = getattr(function, "__code__", None)
    return code is not None and "out" in _arguments(code)


def into(out: Tensor | None, render: Callable[..., Tensor], *args: Any, **options: Any) -> Tensor:
    """The frames of `render(*args, **options)`, in `out` if that is given.

    A function or module that has an `out` argument saves the copy. A module with a hook does not
    get to: the hook may keep the frames that it is shown, and return others.
    """
    if out is None:
        return render(*args, **options)
    function = render
    if isinstance(render, nn.Module) and not has_hooks(render):
        function = render.forward
    if names_out(function):
        return render(*args, **options, out=out)
    return fill(out, render(*args, **options))


def call_offering(
    call: Callable[[Tensor], Tensor], method: nn.Module, motion: Any, frame0: Tensor, frame1: Tensor
) -> Tensor:
    """`call(frame0)`, during which `method` uses `motion` if it is called on this pair.

    A clip's motion so reaches a method through code that knows only `(frame0, frame1, t)`.
    """
    carrier = frame0.view_as(frame0)  # a compiled graph can follow only this
    carrier._offer = method, motion, frame1  # type: ignore[attr-defined]
    if torch.compiler.is_compiling():
        return call(carrier)
    token = _offer.set((method, motion, frame0, frame1))
    try:
        return call(carrier)
    finally:
        _offer.reset(token)


def offered(method: nn.Module, frame0: Tensor, frame1: Tensor) -> Any:
    """The motion from `call_offering`, if there is any."""
    owner, motion, other = getattr(frame0, "_offer", (None, None, None))
    if owner is method and other is frame1:
        return motion
    if torch.compiler.is_compiling() or (offer := _offer.get()) is None:
        return None
    owner, motion, first, second = offer
    return motion if owner is method and _same(frame0, first) and _same(frame1, second) else None


def _same(given: Tensor, frames: Tensor) -> bool:
    """Whether these are the frames, a view or a copy of them, or a cast to another float."""
    if given.shape[-3:] != frames.shape[1:] or given.numel() != frames.numel():
        return False
    floats = given.is_floating_point() and frames.is_floating_point()
    alike = given.device == frames.device and (floats or given.dtype == frames.dtype)
    if not alike or transformed() or given.is_meta:
        return False
    if given.dtype == frames.dtype and given.is_set_to(frames):
        return True
    if capturing(given.device):
        return False
    given, frames = given.reshape(frames.shape), frames.to(given.dtype)
    return given.equal(frames) or (floats and given.allclose(frames, 0, 0, equal_nan=True))
