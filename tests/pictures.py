"""Small inputs whose right answers are known."""

from itertools import islice

import torch
from torch.nn import functional as F


def texture(height, width, channels=1, seed=0):
    """uint8 noise with detail at every scale, like a photograph. (C, H, W)"""
    generator = torch.Generator().manual_seed(seed)
    total = torch.zeros(1, channels, height, width)
    for scale in (2, 5, 13, 31):
        noise = torch.randn(
            1, channels, height // scale + 2, width // scale + 2, generator=generator
        )
        total += F.interpolate(noise, (height, width), mode="bicubic")
    return (128 + 26 * total[0]).clamp(0, 255).round().byte()


def pan(positions, height=64, width=96, channels=1, seed=0):
    """A clip whose content has moved by each whole (x, y) in turn. (T, C, H, W)"""
    margin = max(max(abs(x), abs(y)) for x, y in positions)
    scene = texture(height + 2 * margin, width + 2 * margin, channels, seed)
    return torch.stack(
        [scene[:, margin - y :, margin - x :][:, :height, :width] for x, y in positions]
    )


def steady(frames, dx=2, dy=0, **size):
    return pan([(k * dx, k * dy) for k in range(frames)], **size)


def as_dtype(frames, dtype):
    """uint8 frames on the full scale of another dtype."""
    if dtype == torch.uint16:
        return (frames.int() * 257).to(dtype)
    return (frames.double() / 255).to(dtype) if dtype.is_floating_point else frames


def gap(a, b):
    return (a.double() - b.double()).abs().max().item()


def psnr(a, b):
    return -10 * ((a.double() - b.double()) / 255).square().mean().log10().item()


def inner(frames, margin=24):
    return frames[..., margin:-margin, margin:-margin]


def luma_of(path, frames=None):
    """The Y planes of a video file. (T, 1, H, W)"""
    import av

    with av.open(str(path)) as container:
        planes = (
            frame.to_ndarray()[: frame.height]
            for frame in islice(container.decode(video=0), frames)
        )
        return torch.stack([torch.from_numpy(plane) for plane in planes])[:, None]
