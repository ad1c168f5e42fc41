"""The paper's kernels skip candidates and work in tiles. Neither may show in the results."""

import pytest
import torch
from pictures import gap, steady
from test_twins import both, hard_pairs

import torchfruc
from torchfruc import ops

pytestmark = pytest.mark.usefixtures("kernels")


def same_field(search, *frames, **options):
    ours, spec = both(search, *frames, **options)
    return ours.vectors.equal(spec.vectors) and ours.costs.equal(spec.costs)


@pytest.mark.parametrize("reach", [0, 1, 7, 15, 16, 17, 32, 35])
def test_elimination_keeps_the_best_candidate(reach):
    a, b = hard_pairs(19, 75)
    faint = torch.randint(100, 103, (2, 1, 1, 19, 75), dtype=torch.uint8)  # full of ties
    stripes = (torch.arange(75) % 6 * 40).byte().expand(1, 1, 19, 75)
    a, b = torch.cat([a, faint[0], stripes]), torch.cat([b, faint[1], stripes.roll(3, -1)])
    assert same_field(ops.unilateral_search, a, b, search_range=reach)


@pytest.mark.parametrize("step", [(16, 16), (-16, -16), (16, -9), (-8, 16), (15, 0)], ids=str)
def test_matches_at_the_rim_of_the_search(step):
    frame = torch.randint(256, (1, 1, 56, 56), dtype=torch.uint8)
    field = ops.unilateral_search(frame, frame.roll(step, (3, 2)))
    assert field.vectors[0, :, 3, 3].tolist() == list(step)


@pytest.mark.parametrize("search", [ops.bilateral_search, ops.unilateral_search])
def test_large_blocks_end_early_only_where_they_lose(search):
    a, b = hard_pairs(40, 150)
    b[0, :, 8::16] = 255 - b[0, :, 8::16]  # the upper halves mislead
    assert same_field(search, a, b, block_size=16, search_range=7)


@pytest.mark.parametrize("width", [384, 385, 801])
def test_tiles_leave_no_seam(width):
    a, b = steady(2, 11, -3, height=40, width=width, channels=1)[:, None] / 255
    model = torchfruc.get_method("paper")
    motion = model.estimate(a, b)
    motion.forward.vectors[..., ::5] = torch.randint(
        -90, 90, motion.forward.vectors[..., ::5].shape
    )
    assert gap(*both(model.render, a, b, motion, 0.6)) < 1e-6
    assert gap(*both(ops.obmc, a, b, motion.bilateral, 0.6)) < 1e-6
    ours, spec = both(ops.project, a, b, motion.forward, 0.6)
    assert ours.holes.equal(spec.holes) and gap(ours.frame, spec.frame) < 1e-6
