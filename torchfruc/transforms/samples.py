"""The kinds of thing that a sample holds: tensors, arrays, PIL images and TVTensors."""

from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors


def is_mask_image(item: Any) -> bool:
    """Whether this is a PIL image in one of the modes that masks are stored in."""
    return isinstance(item, Image.Image) and item.mode in ("1", "L", "P", "I", "I;16")


def shape_of(item: Any) -> tuple[int, ...]:
    """The shape of a tensor, an array or a PIL image, and () for anything else."""
    if isinstance(item, Image.Image):
        return item.height, item.width
    return tuple(item.shape) if isinstance(item, Tensor | np.ndarray) else ()


def plain(item: Any) -> Any:
    """A TVTensor as a tensor, and anything else as it is."""
    return item.as_subclass(Tensor) if isinstance(item, tv_tensors.TVTensor) else item


def like(source: Any, data: Any) -> Any:
    """`data` as the kind of TVTensor that `source` is, if it is one."""
    return tv_tensors.wrap(data, like=source) if isinstance(source, tv_tensors.TVTensor) else data
