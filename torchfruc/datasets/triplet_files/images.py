"""Reading image files with Pillow, as the training code of learned interpolators does."""

import os

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from torchfruc._utils.limits import check_size


def read_image(path: str | os.PathLike[str]) -> Tensor:
    """Read an image as uint8 RGB shaped (3, H, W), turned as a viewer shows it."""
    try:
        with Image.open(path) as image:
            check_size(image.height, image.width)
            pixels = _to_rgb(ImageOps.exif_transpose(image))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        if isinstance(error, OSError) and error.filename:  # such as a missing file
            raise
        raise ValueError(f"{path}: cannot read the image ({error})") from error
    return torch.from_numpy(pixels).permute(2, 0, 1).contiguous()


def read_images(*paths: str | os.PathLike[str]) -> Tensor:
    """Read images of one size as a uint8 RGB clip shaped (T, 3, H, W)."""
    frames = [read_image(path) for path in paths]
    for path, frame in zip(paths, frames, strict=True):
        check_same_size(frame, path, frames[0], paths[0])
    return torch.stack(frames)


def check_same_size(frame: Tensor, path: object, first_frame: Tensor, first_path: object) -> None:
    """Refuse a (C, H, W) frame whose size is not that of the first, and name both files."""
    if frame.shape != first_frame.shape:
        raise ValueError(
            f"{path} is {frame.shape[2]}x{frame.shape[1]} but {first_path} is "
            f"{first_frame.shape[2]}x{first_frame.shape[1]}; sizes must match"
        )


def _to_rgb(image: Image.Image) -> np.ndarray:
    """Convert an image to uint8, shaped (H, W, 3). Pillow's `convert` clips deep grey at 255."""
    if not image.mode.startswith(("I", "F")):
        return np.array(image.convert("RGB"))
    grey = np.array(image)
    if image.mode == "F" or grey.min() < 0 or grey.max() > 65535:
        raise ValueError("its samples do not say which value is white; save it as a PNG")
    return np.stack([np.round(grey / 257).astype(np.uint8)] * 3, axis=-1)
