"""What the core takes from the private side of torch. None of it has a public form.

A later torch may drop any of these names. Where a slower way exists, it then takes that name's
place. Otherwise only the feature that needs the name fails, with an error that says so.
"""

import contextlib
import functools
import pkgutil
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def required(name: str) -> Any:
    """Return `<attribute>` or `<module>:<attribute>` of torch, or raise an error that names it."""
    try:
        return pkgutil.resolve_name(f"torch.{name}" if ":" in name else f"torch:{name}")
    except (ImportError, AttributeError):
        raise ImportError(
            f"This call of torchfruc needs torch.{name.replace(':', '.')}, which torch "
            f"{torch.__version__} lacks. Upgrade torchfruc, or install an earlier torch."
        ) from None


def _optional(name: str, substitute: Any) -> Any:
    try:
        return required(name)
    except ImportError:
        return substitute


# If torch cannot say whether a mode or a transform is on, assuming that it is only costs time.
is_in_torch_dispatch_mode = _optional(
    "utils._python_dispatch:is_in_torch_dispatch_mode", lambda: True
)
transforms_active = _optional("_C:_are_functorch_transforms_active", lambda: True)
profiler_active = _optional("autograd:_profiler_enabled", lambda: False)
active_fake_mode = _optional("_guards:active_fake_mode", lambda: None)
# A view with another shape, which autograd treats as a tensor of its own.
detached_view = _optional("ops:aten._unsafe_view", Tensor.view)
without_transforms = _optional("_C:_DisableFuncTorch", contextlib.nullcontext)


def transformed() -> bool:
    """Return whether a `torch.func` transform or forward mode is on, which wrap tensors."""
    return transforms_active() or getattr(torch.autograd.forward_ad, "_current_level", 0) >= 0


@contextlib.contextmanager
def autograd_inside_op() -> Iterator[None]:
    """Turn autograd on again in the body of a custom op, where the dispatcher has turned it off."""
    with contextlib.ExitStack() as stack:
        for name in ("AutogradFunctionality", "AutogradOther", "ADInplaceOrView"):
            key = required(f"_C:DispatchKey.{name}")
            stack.enter_context(required("_C:_SetExcludeDispatchKeyGuard")(key, False))
        stack.enter_context(torch.enable_grad())
        yield


def for_any_size() -> contextlib.AbstractContextManager[object]:
    """Stop `torch.export` from specialising dimensions of size 1."""
    if not torch.compiler.is_dynamo_compiling() and torch.compiler.is_exporting():
        return required("fx.experimental._config:patch")(backed_size_oblivious=True)
    return contextlib.nullcontext()


def constant_result(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, which would take seconds to load the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def has_hooks(module: nn.Module) -> bool:
    """Return whether a call of the module would run any hook."""
    backward = getattr(module, "_backward_hooks", 1) or getattr(module, "_backward_pre_hooks", 1)
    return bool(backward or getattr(module, "_forward_hooks", 1) or has_pre_hooks(module))


def has_pre_hooks(module: nn.Module) -> bool:
    """Return whether a hook may change the arguments of the module's `forward`."""
    return bool(getattr(module, "_forward_pre_hooks", 1))
