"""Things to put on test pictures: balls, text, and a pair with something for every stage."""

import numpy as np
import torch
from pictures import pan, texture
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
    """Frame k, from -1 to 2, of a pan with a bar, two overlays, a flash, a fast ball and new text.

    One overlay is exact and one is noisy. The flash and the new text come with frame 1.
    """
    frame = pan([(6 * k, -2 * k), (12, 0)], height, width)[0] // 2 + 30 + 20 * (k > 0)
    frame = with_ball(frame, 40 + 37 * k, 40 + 18 * k, 16 if width < 1024 else 24)
    frame[:, 30:70, 150:153] = 200 + texture(40, 3, seed=k + 1) // 32
    frame[:, 30:70, 190:193] = 240
    frame = with_text(frame, LINES[k > 0], (24, 124))
    frame[:, :12] = 16
    return frame


def crowded_clip(height=200, width=240):
    return torch.stack([crowded(k, height, width) for k in range(-1, 3)])


def linked(model, clip, gaps=None):
    """The motion of a clip's pairs, each with its neighbours."""
    motion = model.estimate(clip[:-1], clip[1:])
    if gaps is None:
        gaps = torch.ones(len(clip) - 1, 2)
        gaps[0, 0] = gaps[-1, 1] = 0
    return model.link(motion, motion[:1], motion[-1:], gaps.to(clip.device))
