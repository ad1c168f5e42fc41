"""What the core takes from the private side of torch. None of it has a public form."""

import contextlib
import pkgutil
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
from torch import nn

Function = TypeVar("Function", bound=Callable[..., Any])


def _find(name: str) -> Any:
    try:
        return pkgutil.resolve_name(f"torch.{name}" if ":" in name else f"torch:{name}")
    except (ImportError, AttributeError):
        raise ImportError(
            f"torchfruc needs torch.{name.replace(':', '.')}, which torch {torch.__version__} "
            "lacks. Upgrade torchfruc, or install an earlier torch."
        ) from None


is_in_torch_dispatch_mode = _find("utils._python_dispatch:is_in_torch_dispatch_mode")
active_fake_mode = _find("_guards:active_fake_mode")
transforms_active = _find("_C:_are_functorch_transforms_active")
detached_view = _find("ops.aten._unsafe_view")  # another shape, which autograd takes for no view
_no_transforms = _find("_C:_DisableFuncTorch")
_shape_config = _find("fx.experimental._config:")
_forward_ad = _find("autograd.forward_ad:")
_find("autograd.forward_ad:_current_level")

autograd = SimpleNamespace(  # what an op needs to have derivatives as torch's own do
    Function=_find("autograd.function:_SingleLevelFunction"),
    single_level=_find("_functorch.utils:enable_single_level_autograd_function"),
    forward_mode=_find("autograd.forward_ad:_set_fwd_grad_enabled"),
    below=_find("_C:_AutoDispatchBelowAutograd"),
    exclude=_find("_C:_SetExcludeDispatchKeyGuard"),
    functionality=_find("_C:DispatchKey.AutogradFunctionality"),
    other=_find("_C:DispatchKey.AutogradOther"),
    views=_find("_C:DispatchKey.ADInplaceOrView"),
)


def forward_mode_active() -> bool:
    """Whether a level of forward-mode differentiation is open."""
    return _forward_ad._current_level >= 0


def outside_transforms(work: Callable[[], Any]) -> Any:
    """The result of `work`, made where no `torch.func` transform wraps its tensors."""
    with _no_transforms():
        return work()


def for_any_size() -> contextlib.AbstractContextManager[object]:
    """Keeps an export from setting apart the sizes that have one pair, or one row of blocks."""
    if not torch.compiler.is_dynamo_compiling() and torch.compiler.is_exporting():
        return _shape_config.patch(backed_size_oblivious=True)
    return contextlib.nullcontext()


def constant_result(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, which would take seconds to load the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def has_hooks(module: nn.Module) -> bool:
    """Whether a call of the module would run any hook."""
    forward = module._forward_hooks or module._forward_pre_hooks
    return bool(forward or module._backward_hooks or module._backward_pre_hooks)
