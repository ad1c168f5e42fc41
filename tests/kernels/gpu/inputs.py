"""Inputs for the Triton twins. They are those of the CPU twins' tests, at the smaller sizes."""

import contextlib
import dataclasses

import torch
from pictures import as_dtype
from test_twins import hard_pairs, scrambled
from torch.utils._python_dispatch import _disable_current_modes

import torchfruc
from torchfruc import ops

SIZES = [(1, 1), (7, 5), (8, 9), (3, 130), (131, 2), (37, 47)]
DEPTHS = {  # each with a subsampling
    torch.uint8: (1, 1),
    torch.uint16: (2, 2),
    torch.float16: (1, 2),
    torch.bfloat16: (4, 4),
    torch.float32: (2, 1),
}


def pairs(device, *size, dtype=torch.uint8):
    return [as_dtype(frames, dtype).to(device) for frames in hard_pairs(*size)]


def random_field(frames, block, longest=12):
    count, _, height, width = frames.shape
    grid = -(-height // block), -(-width // block)
    vectors = torch.randint(-longest, longest + 1, (count, 2, *grid)).to(frames.device).float()
    costs = torch.randint(99, (count, *grid)).to(frames.device)
    return ops.MotionField(vectors, costs, (block, block), (height, width))


def wild(field):
    """With vectors that are huge, or not finite."""
    return dataclasses.replace(field, vectors=scrambled(field).vectors.to(field.vectors.device))


@contextlib.contextmanager
def on_torch_ops():
    """For making a kernel's inputs quickly."""
    with _disable_current_modes(), torchfruc.use_backend("torch"):
        yield
