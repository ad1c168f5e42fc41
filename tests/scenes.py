"""Things to put on test pictures: balls, text, and a pair with something for every stage."""

import numpy as np
import torch
from pictures import steady, texture
from PIL import Image, ImageDraw, ImageFont

LINES = "We leave at seven.\nBring the folder.", "Nobody told me!\nWhich one is it?"


def cover(frame, x, y, size):
    """How much of each pixel a disc at (x, y) covers."""
    rows, columns = torch.meshgrid(*map(torch.arange, frame.shape[-2:]), indexing="ij")
    return (size / 2 + 0.5 - (columns - x).float().hypot((rows - y).float())).clamp(0, 1)


def with_ball(frame, x, y, size, paint=245.0):
    return (
        frame.float().lerp(torch.as_tensor(paint).float(), cover(frame, x, y, size)).round().byte()
    )


def with_text(frame, text, place, size=20, *, ink=255, outline=2):
    """On a (1, H, W) frame."""
    image = Image.fromarray(frame[0].numpy().copy())
    font = ImageFont.load_default(size)
    ImageDraw.Draw(image).text(place, text, ink, font, stroke_width=outline, stroke_fill=0)
    return torch.from_numpy(np.array(image))[None]


def crowded(k, height=200, width=240):
    """Frame 0 or 1 of a pan with a bar, a flash, a noisy overlay, a fast ball and new text."""
    frame = steady(2, 6, -2, height=height, width=width)[k] // 2 + 30 + 20 * k
    frame = with_ball(frame, 40 + 37 * k, 40 + 18 * k, 16)
    frame[:, 30:70, 150:153] = 200 + texture(40, 3, seed=k) // 32
    frame = with_text(frame, LINES[k], (24, 124))
    frame[:, :12] = 16
    return frame
