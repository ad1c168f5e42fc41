"""Checks on what one step of the pyramid method hands to another. Kernels trust these."""

import torch
from torch import Tensor

from torchfruc._utils.limits import MAX_SIDE
from torchfruc.ops.blocks import constant
from torchfruc.ops.field import MotionField, subsampling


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


def check_grid(name: str, value: Tensor, shape: tuple[int, ...], field: MotionField) -> None:
    """Refuse a tensor that does not go with `field`."""
    if value.shape != shape or value.device != field.vectors.device:
        raise ValueError(
            f"{name} must be shaped {tuple(shape)} and on {field.vectors.device}, got "
            f"{tuple(value.shape)} on {value.device}."
        )


def common_block(forward: MotionField, backward: MotionField) -> int:
    """The block size of a pair's two fields, if they match and the pyramid stages support it."""
    if forward.block_size not in ((8, 8), (16, 16)) or forward.block_size != backward.block_size:
        raise ValueError(
            "Both fields need 8x8 or both 16x16 blocks, got "
            f"{forward.block_size} and {backward.block_size}."
        )
    check_grid("The backward vectors", backward.vectors, forward.vectors.shape, forward)
    return forward.block_size[0]


def check_fields(luma: Tensor, forward: MotionField, backward: MotionField) -> int:
    """The block size of two fields, if they are those of a pair with this luma."""
    block = common_block(forward, backward)
    if subsampling(forward.vectors, forward.frame_size, luma) != (1, 1):
        raise ValueError(f"The frames must be {forward.frame_size}, got {tuple(luma.shape[2:])}.")
    return block
