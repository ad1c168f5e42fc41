import torch


def static_mask(a, b, f, g):
    return torch.zeros_like(a, dtype=torch.bool)
