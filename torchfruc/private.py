"""What the core takes from the private side of torch, each part with a way to do without.

None of these has a public form. Where a later torch drops one, its stand-in gives the answer that
is always safe, so results stay right and only get slower.
"""

import contextlib
import pkgutil
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torchfruc.isolation import in_new_thread


def _find(name: str) -> Any:
    try:
        return pkgutil.resolve_name(f"torch.{name}" if ":" in name else f"torch:{name}")
    except (ImportError, AttributeError):
        return None


def _maybe() -> bool:
    return True


is_in_torch_dispatch_mode = _find("utils._python_dispatch:is_in_torch_dispatch_mode") or _maybe
active_fake_mode = _find("_guards:active_fake_mode") or _maybe
transforms_active = _find("_C:_are_functorch_transforms_active") or _maybe
_no_transforms = _find("_C:_DisableFuncTorch")
_shape_config = _find("fx.experimental._config:")
_unsafe_view = _find("ops.aten._unsafe_view")

_AUTOGRAD = {
    "Function": _find("autograd.function:_SingleLevelFunction"),
    "single_level": _find("_functorch.utils:enable_single_level_autograd_function"),
    "forward_mode": _find("autograd.forward_ad:_set_fwd_grad_enabled"),
    "below": _find("_C:_AutoDispatchBelowAutograd"),
    "exclude": _find("_C:_SetExcludeDispatchKeyGuard"),
    "functionality": _find("_C:DispatchKey.AutogradFunctionality"),
    "other": _find("_C:DispatchKey.AutogradOther"),
    "views": _find("_C:DispatchKey.ADInplaceOrView"),
}
# What an op needs to have derivatives as torch's own do. Without it, the torch code gives them.
HAS_AUTOGRAD = all(part is not None for part in _AUTOGRAD.values())
autograd = SimpleNamespace(**_AUTOGRAD)


def forward_mode_active() -> bool:
    """Whether a level of forward-mode differentiation is open."""
    return getattr(forward_ad, "_current_level", 0) >= 0


def outside_transforms(work: Callable[[], Any]) -> Any:
    """The result of `work`, made where no `torch.func` transform wraps its tensors."""
    if _no_transforms is None:
        return in_new_thread(work)
    with _no_transforms():
        return work()


def for_any_size() -> contextlib.AbstractContextManager[object]:
    """Keeps an export from setting apart the sizes that have one pair, or one row of blocks."""
    exporting = not torch.compiler.is_dynamo_compiling() and torch.compiler.is_exporting()
    if exporting and hasattr(_shape_config, "backed_size_oblivious"):
        return _shape_config.patch(backed_size_oblivious=True)
    return contextlib.nullcontext()


def detached_view(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    """A tensor in another shape, which autograd does not count as a view."""
    return _unsafe_view(tensor, shape) if _unsafe_view else tensor.view(shape).clone()


def has_hooks(module: nn.Module, *kinds: str) -> bool:
    """Whether a module has hooks of these kinds: "forward", "forward_pre", "backward" and so on."""
    return any(getattr(module, f"_{kind}_hooks", True) for kind in kinds)
