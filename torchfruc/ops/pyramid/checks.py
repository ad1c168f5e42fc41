"""Checks on the tensors that one step of the pyramid method passes to another.

Any step can be replaced by a user's module, and kernels have no bounds checks. So every op checks
the shapes, dtypes and devices of its arguments before it calls a kernel.
"""

import torch
from torch import Tensor

from torchfruc._utils.limits import MAX_SIDE
from torchfruc.ops.blocks import constant
from torchfruc.ops.field import MotionField, subsampling


def check_tensor(
    name: str, value: Tensor, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Return `value`, or raise unless it has this shape, dtype and device."""
    if value.shape != shape or value.dtype != dtype or value.device != device:
        raise ValueError(
            f"{name} must be {dtype} shaped {tuple(shape)} on {device}, got {value.dtype} shaped "
            f"{tuple(value.shape)} on {value.device}."
        )
    return value


def as_picture(picture: Tensor | None, luma: Tensor) -> Tensor:
    """Check the (N, 4) boxes of `find_picture`. For None, return boxes that hold any frame."""
    if picture is None:
        everything = constant([0, 0, MAX_SIDE, MAX_SIDE], luma.device, torch.int32)
        return everything.expand(luma.shape[0], 4)
    return check_tensor("picture", picture, (luma.shape[0], 4), torch.int32, luma.device)


def as_relit(relit: Tensor | None, luma: Tensor) -> Tensor:
    """Check the (N,) flags of `match_light`. For None, return flags that are all False."""
    if relit is None:
        return constant([False], luma.device, torch.bool).expand(luma.shape[0])
    return check_tensor("relit", relit, luma.shape[:1], torch.bool, luma.device)


def check_grid(name: str, value: Tensor, shape: tuple[int, ...], field: MotionField) -> None:
    """Raise unless `value` has this shape and is on the device of `field`."""
    if value.shape != shape or value.device != field.vectors.device:
        raise ValueError(
            f"{name} must be shaped {tuple(shape)} and on {field.vectors.device}, got "
            f"{tuple(value.shape)} on {value.device}."
        )


def common_block(forward: MotionField, backward: MotionField) -> int:
    """Return the block size of two fields, or raise unless both have 8 or both have 16."""
    if forward.block_size not in ((8, 8), (16, 16)) or forward.block_size != backward.block_size:
        raise ValueError(
            "Both fields need 8x8 or both 16x16 blocks, got "
            f"{forward.block_size} and {backward.block_size}."
        )
    check_grid("The backward vectors", backward.vectors, forward.vectors.shape, forward)
    return forward.block_size[0]


def check_fields(luma: Tensor, forward: MotionField, backward: MotionField) -> int:
    """As `common_block`, but also raise unless the fields are for frames like `luma`."""
    block = common_block(forward, backward)
    if subsampling(forward.vectors, forward.frame_size, luma) != (1, 1):
        raise ValueError(f"The frames must be {forward.frame_size}, got {tuple(luma.shape[2:])}.")
    return block
