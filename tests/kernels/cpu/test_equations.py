"""Both back ends against the paper's equations written as loops."""

import functools
import random

import literal
import numpy as np
import pytest
import torch
from pictures import steady

from torchfruc import TripleFRUC, ops, stages


def make_pair(kind, height, width, rng):
    noise = np.random.default_rng(rng.getrandbits(32))
    if kind == "noise":
        return noise.integers(256, size=(2, height, width), dtype=np.uint8)
    if kind == "ties":
        return (noise.random((2, height, width)) < 0.03).astype(np.uint8)
    if kind == "extremes":
        return noise.choice(np.uint8([0, 255]), size=(2, height, width))
    if kind == "opposites":
        return np.stack(
            [np.zeros((height, width), np.uint8), np.full((height, width), 255, np.uint8)]
        )
    if kind == "stripes":
        return np.stack(
            [np.tile((np.arange(width) + k) % 4 * 80, (height, 1)) for k in (0, 2)]
        ).astype(np.uint8)
    return steady(2, rng.randint(-5, 5), rng.randint(-5, 5), height=height, width=width)[
        :, 0
    ].numpy()


@functools.cache
def case(seed):
    rng = random.Random(seed)
    kind = ("noise", "ties", "extremes", "opposites", "stripes", "pan")[seed % 6]
    if seed < 6:
        size, settings = (
            (rng.randint(17, 34), rng.randint(65, 75)),
            (16, 8, 8, 16 if seed in (0, 5) else 5, 2),
        )
    else:
        size = rng.choice([1, 2, 7, 16, 29]), rng.choice([1, 5, 16, 33, 70])
        large, small = rng.choice([3, 8, 16, 20]), rng.choice([4, 5, 8, 16, 17])
        settings = large, rng.randint(0, 4), small, rng.randint(0, 5), rng.randint(0, 4)
    frames = make_pair(kind, *size, rng)
    return frames, settings, literal.triple(*frames, *settings)


def as_dict(grid):
    return {cell: grid[(0, ..., *cell)].tolist() for cell in np.ndindex(grid.shape[-2:])}


@pytest.mark.parametrize("seed", range(36))
def test_every_intermediate(backend, seed):
    frames, (large, large_reach, small, small_reach, overlap), (fields, sads, expected) = case(seed)
    model = TripleFRUC(
        bilateral_search=stages.BilateralSearch(block_size=large, search_range=large_reach),
        unilateral_search=stages.UnilateralSearch(block_size=small, search_range=small_reach),
        obmc=stages.OBMC(overlap=overlap),
    )
    a, b = torch.from_numpy(frames)[:, None]
    parts = model.analyze(a, b)

    for name, field in fields.items():
        assert as_dict(getattr(parts, name).vectors) == {k: list(v) for k, v in field.items()}, name
    assert as_dict(parts.bilateral.costs) == sads
    assert as_dict(parts.forward.costs) == {
        cell: literal.sad(*frames, *cell, small, v, False) for cell, v in fields["forward"].items()
    }
    projections = parts.forward_projection, parts.backward_projection
    with_holes = [p.frame.masked_fill(p.holes, torch.nan) for p in projections]
    found = parts.bilateral_frame, *with_holes, parts.unilateral_frame
    for ours, theirs in zip(found, expected[:4], strict=True):
        np.testing.assert_allclose(ours[0, 0], theirs, atol=1e-3)
    for rounded in (parts.frame[0], model(a, b)):
        assert np.abs(rounded[0].numpy() - expected[4]).max() <= 0.5 + 1e-3


def test_a_range_whose_ranks_outgrow_sixteen_bits(backend):
    a = torch.zeros(1, 1, 8, 160, dtype=torch.uint8)
    b = a.clone()
    a[..., :8] = b[..., 140:148] = torch.randint(1, 256, (8, 8), dtype=torch.uint8)
    assert ops.unilateral_search(a, b, search_range=150).vectors[0, :, 0, 0].tolist() == [140, 0]


def test_the_largest_sad_does_not_overflow(backend):
    black = torch.zeros(1, 1, 128, 128, dtype=torch.uint8)
    field = ops.bilateral_search(black, black + 255, block_size=128, search_range=1)
    assert field.costs.item() == 128 * 128 * 255
