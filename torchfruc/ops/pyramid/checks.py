"""Checks on what one step of the pyramid method hands to another. Kernels trust these."""

import torch
from torch import Tensor

from torchfruc.limits import MAX_SIDE
from torchfruc.ops.blocks import constant


def check_tensor(
    name: str, value: Tensor, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """`value`, if it is such a tensor."""
    if value.shape != shape or value.dtype != dtype or value.device != device:
        raise ValueError(
            f"{name} must be {dtype} shaped {tuple(shape)} on {device}, got {value.dtype} shaped "
            f"{tuple(value.shape)} on {value.device}."
        )
    return value


def as_picture(picture: Tensor | None, luma: Tensor) -> Tensor:
    """The part between the bars of each (N, 1, H, W) frame. None stands for all of it."""
    if picture is None:
        return constant([0, 0, MAX_SIDE, MAX_SIDE], luma.device, torch.int32).expand(
            luma.shape[0], 4
        )
    return check_tensor("picture", picture, (luma.shape[0], 4), torch.int32, luma.device)


def as_relit(relit: Tensor | None, luma: Tensor) -> Tensor:
    """Whether the light changes in each pair. None stands for no."""
    if relit is None:
        return constant([False], luma.device, torch.bool).expand(luma.shape[0])
    return check_tensor("relit", relit, luma.shape[:1], torch.bool, luma.device)
