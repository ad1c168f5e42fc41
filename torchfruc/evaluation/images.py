"""Between image files, Pillow's images and tensors."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from torchfruc._utils.limits import check_size


def read_image(path: Path) -> Tensor:
    """An image file as uint8 RGB, turned as a viewer shows it. (3, H, W)"""
    try:
        with Image.open(path) as image:
            check_size(image.height, image.width)
            if image.mode.startswith("I"):  # 16-bit grey, which `convert` would clip
                grey = to_uint8(torch.from_numpy(np.array(image, np.float32)) / 257)
                return grey.expand(3, -1, -1).contiguous()
            pixels = np.array(ImageOps.exif_transpose(image).convert("RGB"))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        if isinstance(error, OSError) and error.filename:
            raise
        raise ValueError(f"{path}: cannot read the image ({error})") from error
    return torch.from_numpy(pixels).permute(2, 0, 1).contiguous()


def read_images(*paths: Path) -> Tensor:
    """Image files of one size as a clip. (T, 3, H, W)"""
    frames = [read_image(path) for path in paths]
    for path, frame in zip(paths, frames, strict=True):
        if frame.shape != frames[0].shape:
            sizes = [f"{f.shape[2]}x{f.shape[1]}" for f in (frame, frames[0])]
            raise ValueError(f"{path} is {sizes[0]} but {paths[0]} is {sizes[1]}; sizes must match")
    return torch.stack(frames)


def to_uint8(levels: Tensor) -> Tensor:
    """Round values from 0 to 255."""
    return levels.float().round().clamp(0, 255).byte()


def to_image(frame: Tensor) -> Image.Image:
    """A (1 or 3, H, W) frame of values from 0 to 255 as an RGB image."""
    return Image.fromarray(to_uint8(frame).expand(3, -1, -1).permute(1, 2, 0).cpu().numpy())
