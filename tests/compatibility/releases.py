"""What `record.py` and the tests both compute. Any release can run this."""

import hashlib
import json
from pathlib import Path

import torch

import torchfruc

STORED = Path(__file__).parent / "stored"


def cross_fade(frame0, frame1, t):
    """A user's function, which a stored method names."""
    return frame0.lerp(frame1, t.view(-1, 1, 1, 1))


def outline(value):
    """The keys and types in a piece of JSON, or the fields and shapes in a record."""
    if isinstance(value, torch.Tensor):
        return f"{value.dtype} {list(value.shape)}"
    if isinstance(value, dict):
        return {key: outline(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return {str(number): outline(part) for number, part in enumerate(value)}
    return outline(vars(value)) if hasattr(value, "__dict__") else type(value).__name__


def score_keys(clip):
    """The outline of what `eval --json` prints."""
    result = torchfruc.evaluate({"scene": clip}, ["blend"], factor=3, first=0)
    return outline(json.loads(result.to_json()))


def paper_digests(clip):
    """Hashes of the paper's three frames, in colour and grey, on a size that no block divides."""
    clips = {
        "colour": clip,
        "grey": clip[:, :1, :45, :59],
        "deep": (clip.int() * 4).to(torch.uint16),
    }
    return {
        f"{method} {name} {factor}x": hashlib.sha256(
            torchfruc.upconvert(frames, factor, method=method, scene_cuts=False).numpy().tobytes()
        ).hexdigest()[:16]
        for method in ("paper", "bilateral", "unilateral")
        for name, frames in clips.items()
        for factor in (2, 4)
    }
