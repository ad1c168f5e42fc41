"""Whether autograd or a `torch.func` transform is following a tensor."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchfruc._utils.torch_internals import transformed


def tracked(tensor: Tensor) -> bool:
    """Return whether a derivative with respect to `tensor` is being taken, in either mode."""
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    if torch.compiler.is_compiling() or not transformed():
        return False
    # Each transform wraps the tensor once. Any of the layers may carry a derivative.
    inner = torch.func.debug_unwrap(tensor, recurse=False)
    batched = inner.ndim > tensor.ndim
    if not batched and forward_ad.unpack_dual(tensor).tangent is not None:
        return True
    return inner is not tensor and tracked(inner)


def refuse_derivative(name: str, tensor: Tensor, remedy: str = "Pass it detached.") -> None:
    """Raise if `tensor` asks for a derivative, which it would silently never get."""
    if tracked(tensor):
        raise RuntimeError(f"There is no derivative with respect to {name} here. {remedy}")


def clamped(tensor: Tensor, lowest: float | Tensor, highest: float | Tensor) -> Tensor:
    """`Tensor.clamp`, but a value that is on a bound, give or take rounding, keeps its derivative.

    Otherwise rounding would decide which pixels of a white area have one.
    """
    exact = tensor.clamp(lowest, highest)  # type: ignore[arg-type]
    if not (tensor.requires_grad or transformed()):
        return exact
    slack = 32 * torch.finfo(tensor.dtype).eps * (highest - lowest)
    beyond = (tensor < lowest - slack) | (tensor > highest + slack)
    return torch.where(beyond, exact, tensor + (exact - tensor).detach())
