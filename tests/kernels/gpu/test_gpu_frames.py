"""The twins of luma, levels, guides and cuts, each call compared with the torch op."""

import pytest
import torch
from inputs import DEPTHS, pairs
from pictures import as_dtype, steady

from torchfruc import ops
from torchfruc._tuning.cuts import NO_CUT
from torchfruc.ops.cuts import confirm_cuts, cut_evidence
from torchfruc.ops.pyramid.guide import guide


@pytest.mark.parametrize("dtype", [*DEPTHS, torch.float64], ids=str)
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
    clip = torch.stack(
        [x / 1e5, x + 3000, x * 0, x / 2550, x // 3, (x / 90) ** 12, *filled], dim=1
    ).to(gpu)
    ops.luma(*clip)
    guide(*clip)
    assert checked == {"luma", "levels"}


@pytest.mark.parametrize("size", [(1, 1), (7, 67), (30, 47)], ids=str)
def test_cuts(gpu, checked, size):
    a, b = pairs(gpu, *size)
    a[3], b[3] = 0, 200  # blank frames
    a[0, :, :3], b[0, :, :3] = 16, 16  # a bar
    evidence = cut_evidence(a, b)
    assert evidence[3, 0] != NO_CUT
    assert checked == {"cut_evidence"}


def test_confirming_cuts(gpu, checked):
    verdicts, changes = torch.randint(3, (3, 300)), torch.randint(40, (3, 300))
    shifts = (changes * (3 * torch.rand(3, 300) - 1.5).clamp(-1, 1)).long()
    evidence = torch.stack([verdicts, changes, shifts], dim=2).int().to(gpu)
    cuts, links = confirm_cuts(*evidence, torch.randint(4, (300, 2)).to(gpu) / 2)
    assert 0 < cuts.sum() < 200 and links.any()
    assert checked == {"confirm_cuts"}
