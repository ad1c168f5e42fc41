"""The twins of tracing, of the neighbours' scales and of acceleration."""

import pytest
import torch
from inputs import wild

from torchfruc import ops

each_grid = pytest.mark.parametrize(
    ("block", "grid"), [(8, (1, 1)), (8, (19, 7)), (16, (2, 23)), (16, (9, 8))], ids=str
)


def chain(device, block, vectors):
    """From (2, N + 2, 2, h, w) vectors: the fields of N pairs, and those before and after."""
    vectors, size = vectors.to(device), tuple(side * block for side in vectors.shape[-2:])
    fields = (ops.MotionField(v[1:-1], v[1:-1, 0], (block, block), size) for v in vectors)
    return *fields, vectors[1, :1], vectors[0, -1:]


def speeding(count, grid):
    """A pan that speeds up, gently at the top and violently at the bottom, measured with noise."""
    gains = torch.linspace(0.5, 30, grid[0])[:, None] ** 2 / 30
    ahead = 3 + torch.arange(count + 2).view(-1, 1, 1, 1) * gains * torch.tensor([[[1]], [[-1]]])
    return torch.stack([ahead, -ahead]) + torch.randn(2, count + 2, 2, *grid) / 3


@each_grid
@pytest.mark.parametrize("longest", [3, 40, 9000])  # the last is past `FASTEST`
def test_tracing(gpu, checked, block, grid, longest):
    vectors = torch.randint(-4 * longest, 4 * longest + 1, (2, 6, 2, *grid)) / 4
    fields, t = chain(gpu, block, vectors)[:2], torch.tensor([0, 0.27, 0.5, 1])
    ops.trace(*fields, t, acceleration=torch.randn_like(fields[0].vectors) * longest)
    fields = [wild(field) for field in fields]
    ops.trace(*fields, t, acceleration=fields[0].vectors)
    assert checked == {"trace"}


@each_grid
@pytest.mark.parametrize("one_sided", [False, True])
def test_acceleration(gpu, checked, block, grid, one_sided):
    gaps = torch.tensor([[0, 1], [1, 1], [0.7, 1.5], [1, 0], [0, 0]], device=gpu)
    *fields, before, after = chain(gpu, block, speeding(5, grid))
    bend = ops.measure_acceleration(*fields, before, after, gaps, one_sided=one_sided)
    assert bend.flatten(1).any(1).tolist() == [one_sided, True, True, one_sided, False]
    ops.measure_acceleration(*map(wild, fields), before, after, gaps, one_sided=one_sided)
    assert checked == {"neighbour_scales", "bend_paths"}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_neighbours_of_unlike_duration_are_no_evidence(gpu, checked, dtype):
    gaps = torch.tensor([[0.25, 4], [0.24, 4.1], [torch.nan, -1], [1, 3]], dtype=dtype, device=gpu)
    motion = chain(gpu, 8, torch.ones(2, 6, 2, 3, 4))
    scales = ops.neighbouring_motion(*motion, gaps).scales
    assert scales.tolist() == [[16384, 1024], [0, 0], [0, 0], [4096, 1365]]


def test_repeats_are_no_evidence_and_still_pairs_need_none(gpu, checked):
    speeds = torch.tensor([1, 8, 0.75, 0, 4.0]).view(-1, 1, 1, 1)
    motion = chain(gpu, 16, speeds.repeat(2, 1, 2, 40, 30))
    scales = ops.neighbouring_motion(*motion, torch.ones(3, 2, device=gpu)).scales
    assert (scales > 0).tolist() == [[True, False], [True, False], [False, False]]
