"""Each Triton twin against its torch op. The `checked` fixture compares every call."""

import dataclasses
import random

import pytest
import torch
from pictures import as_dtype, steady
from test_twins import hard_pairs, scrambled

import torchfruc
from torchfruc import ops
from torchfruc.ops.cuts import confirm_cuts, cut_evidence
from torchfruc.ops.pyramid.guide import guide
from torchfruc.tuning.cuts import SUSPECT

SIZES = [(1, 1), (7, 5), (8, 9), (3, 130), (131, 2), (37, 47)]
DTYPES = [torch.uint8, torch.uint16, torch.float16, torch.bfloat16, torch.float32]


def pairs(gpu, *size, dtype=torch.uint8):
    return [as_dtype(frames, dtype).to(gpu) for frames in hard_pairs(*size)]


def random_field(frames, block, longest=12):
    count, _, height, width = frames.shape
    grid = -(-height // block), -(-width // block)
    vectors = torch.randint(-longest, longest + 1, (count, 2, *grid)).to(frames.device).float()
    costs = torch.randint(99, (count, *grid)).to(frames.device)
    return ops.MotionField(vectors, costs, (block, block), (height, width))


def paper_motion(frames):
    fields = [random_field(frames, block, 6) for block in (16, 8, 8, 16)]
    return torchfruc.methods.triple.TripleMotion(*fields)


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_paper(gpu, checked, size):
    a, b = pairs(gpu, *size)
    torchfruc.interpolate(a, b, torch.rand(4), method="paper")
    assert {"full_search", "vector_median", "bilateral_sad", "triple_render"} <= checked


@pytest.mark.parametrize(("block", "reach"), [(1, 0), (5, 3), (12, 6), (19, 1)])
def test_paper_with_other_settings(gpu, checked, block, reach):
    a, b = (frames[:2] for frames in pairs(gpu, 21, 27))
    field = ops.bilateral_search(a, b, block_size=block, search_range=reach)
    ops.unilateral_search(a, b, block_size=block, search_range=reach)
    ops.vector_median(field.vectors, size=2 * (reach % 4) + 1)
    ops.obmc(a, b, field, 0.3, overlap=reach)
    ops.project(a, b, field, [2 / 3, 1])
    assert checked == {"full_search", "vector_median", "obmc", "project"}


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_paper_rendering_at_each_depth_and_subsampling(gpu, checked, dtype):
    a, b = (frames[:2] for frames in pairs(gpu, 21, 27, 3, dtype=dtype))
    down, across = [(1, 1), (2, 2), (1, 2), (4, 4), (1, 4)][DTYPES.index(dtype)]
    planes = a[..., ::down, ::across], b[..., ::down, ::across]
    torchfruc.get_method("paper").render(*planes, paper_motion(a), torch.rand(2))
    assert "triple_render" in checked


@pytest.mark.parametrize("dtype", [*DTYPES, torch.float64], ids=str)
def test_luma_and_guides(gpu, checked, dtype):
    clip = steady(3, 3, 1, height=70, width=67, channels=4)
    clip[:, 0] //= 16  # little luma, so that colour and alpha are needed
    clip = as_dtype(clip, dtype).to(gpu)
    for frames in (clip, clip[:, :2, :7, :5].contiguous(memory_format=torch.channels_last)):
        ops.luma(frames[:-1], frames[1:])
        guide(frames[:-1], frames[1:])
    groups = clip[:, :1], clip[:, 1:3, ::2, ::2], clip[:, 3:]
    guide(tuple(g[:-1] for g in groups), tuple(g[1:] for g in groups))
    assert {"luma", "guide"} <= checked


def test_values_in_any_unit(gpu, checked):
    x = steady(2, 3, 1, height=66, width=70).float()
    filled = [torch.where(x > 150, fill, x / 7) for fill in (-9999, torch.nan, torch.inf, -3e38)]
    clip = torch.stack([x / 1e5, x + 3000, x * 0, x / 2550, *filled], dim=1).to(gpu)
    ops.luma(*clip)
    guide(*clip)
    assert checked == {"luma", "levels"}


@pytest.mark.parametrize("seed", range(4))
def test_paths_and_acceleration(gpu, checked, seed):
    rng = random.Random(seed)
    block, grid = rng.choice([8, 16]), (rng.randint(1, 20), rng.randint(1, 9))
    vectors = (torch.randint(-20, 21, (2, 5, 2, *grid)) / 4 * rng.choice([1, 9])).to(gpu)
    geometry = (block, block), (grid[0] * block, grid[1] * block)
    fields = [ops.MotionField(v[1:4], v[1:4, 0], *geometry) for v in vectors]
    gaps = torch.tensor([[1, 1], [0.5, 3], [0, 1]], device=gpu)
    bend = ops.measure_acceleration(*fields, vectors[1, :1], vectors[0, 4:], gaps)
    assert bend[:2].any()
    ops.trace(*fields, torch.rand(3), acceleration=bend)
    wild = [scrambled(field) for field in fields]
    ops.measure_acceleration(*wild, vectors[1, :1], vectors[0, 4:], gaps)
    ops.trace(*wild, torch.rand(3), acceleration=wild[0].vectors)
    assert checked == {"acceleration", "trace"}


def test_paper_with_wild_vectors(gpu, checked):
    a, b = (frames[:2] for frames in pairs(gpu, 17, 25))
    motion = paper_motion(a)
    motion = dataclasses.replace(motion, **{k: scrambled(v) for k, v in vars(motion).items()})
    torchfruc.get_method("paper").render(a, b, motion, 0.3)
    ops.bilateral_sad(a, b, motion.forward)
    ops.vector_median(motion.forward.vectors)
    assert {"triple_render", "bilateral_sad", "vector_median"} <= checked


def test_paper_gradients(gpu, checked):
    a, b = (x.requires_grad_() for x in pairs(gpu, 13, 21, 2, dtype=torch.float32))
    motion, t = paper_motion(a), [0, 0.3, 0.5, 1]
    frames = [torchfruc.get_method("paper").render(a, b, motion, t)]
    frames += [ops.obmc(a, b, motion.bilateral, t), ops.project(a, b, motion.forward, t).frame]
    torch.autograd.backward(frames, [torch.randn_like(a) * k for k in (1, 1e-30, 1e30)])
    assert {"triple_render_adjoint", "obmc_adjoint", "project_adjoint"} <= checked


@pytest.mark.parametrize("size", [(1, 1), (7, 5), (3, 130), (30, 47)], ids=str)
def test_cuts(gpu, checked, size):
    a, b = pairs(gpu, *size)
    a[3], b[3] = 0, 200  # blank frames
    a[0, :, :3], b[0, :, :3] = 16, 16  # a bar
    evidence = cut_evidence(a, b)
    assert evidence[3, 0] == SUSPECT
    assert ops.detect_cuts(a[3:], b[3:])
    assert checked == {"cut_evidence", "detect_cuts"}


def test_confirming_cuts(gpu, checked):
    verdicts, changes = torch.randint(3, (3, 300)), torch.randint(40, (3, 300))
    shifts = (changes * (3 * torch.rand(3, 300) - 1.5).clamp(-1, 1)).long()
    evidence = torch.stack([verdicts, changes, shifts], dim=2).int().to(gpu)
    cuts, links = confirm_cuts(*evidence, torch.randint(4, (300, 2)).to(gpu) / 2)
    assert 0 < cuts.sum() < 200 and links.any()
    assert checked == {"confirm_cuts"}
