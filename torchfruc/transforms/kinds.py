"""The kinds of thing that a sample holds: tensors, arrays, PIL images and TVTensors."""

from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors

from torchfruc._inputs.containers import is_decoder
from torchfruc.transforms.values import NearestPerFrame, PerFrame

_TYPED_ROLES = {
    tv_tensors.Video: "clip",
    tv_tensors.Mask: "mask",
    tv_tensors.BoundingBoxes: "boxes",
    tv_tensors.KeyPoints: "keypoints",
    NearestPerFrame: "nearest",  # before its base class
    PerFrame: "linear",
}


def typed_role(item: Any) -> str | None:
    """Return the role that an item's type gives it, if any."""
    if not isinstance(item, tv_tensors.TVTensor):
        return None
    return next((role for kind, role in _TYPED_ROLES.items() if isinstance(item, kind)), None)


def is_mask_image(item: Any) -> bool:
    """Return whether this is a PIL image in one of the modes that masks are stored in."""
    return isinstance(item, Image.Image) and item.mode in ("1", "L", "P", "I", "I;16")


def is_list_of_frames(item: Any) -> bool:
    """Return whether this is a list of PIL images or of 3-D arrays, all of one size."""
    if not isinstance(item, list | tuple) or not item or typed_role(item[0]):
        return False
    kind = Image.Image if isinstance(item[0], Image.Image) else type(item[0])
    shape = shape_of(item[0])
    if kind is not Image.Image and len(shape) != 3:
        return False
    return all(isinstance(x, kind) and not typed_role(x) and shape_of(x) == shape for x in item)


def is_clip_shaped(item: Any) -> bool:
    """Return whether this is a decoder, or an array with the dimensions of a clip."""
    return is_decoder(item) or (len(shape_of(item)) >= 4 and typed_role(item) in (None, "clip"))


def shape_of(item: Any) -> tuple[int, ...]:
    """Return the shape of a tensor, an array or a PIL image, and () for anything else."""
    if isinstance(item, Image.Image):
        return item.height, item.width
    return tuple(item.shape) if isinstance(item, Tensor | np.ndarray) else ()


def box_format(item: Any) -> tv_tensors.BoundingBoxFormat | None:
    """Return the format of `BoundingBoxes`, and None for anything else."""
    return item.format if isinstance(item, tv_tensors.BoundingBoxes) else None


def unwrap(item: Tensor) -> Tensor:
    """Return a TVTensor as a plain tensor."""
    return item.as_subclass(Tensor) if isinstance(item, tv_tensors.TVTensor) else item


def wrap_like(source: Any, data: Tensor) -> Tensor:
    """Return `data` as the kind of TVTensor that `source` is, if it is one."""
    return tv_tensors.wrap(data, like=source) if isinstance(source, tv_tensors.TVTensor) else data
