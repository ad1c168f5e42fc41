"""Mistakes are refused with what came, what is needed and how to get there."""

import dataclasses

import numpy as np
import pytest
import torch

import torchfruc
from torchfruc import interpolate, ops, stages, upconvert, upconvert_stream

X = torch.zeros(2, 3, 16, 16)
FIELD = ops.MotionField(torch.zeros(2, 2, 2, 2), torch.zeros(2, 2, 2), (8, 8), (16, 16))
HUGE = torch.zeros(1, 1, 1).expand(1, 20000, 20000)

MISTAKES = [
    (lambda: upconvert(torch.zeros(5, 48, 64, 3)), ValueError, r"\(5, 48, 64, 3\).*THWC"),
    (lambda: upconvert("clip.mp4"), TypeError, "torchfruc.convert.*read_clip"),
    (lambda: interpolate(X[0], X[1], [0.1, 0.4, 0.8]), ValueError, "resample"),
    (lambda: torchfruc.RateConverter(2), TypeError, r"RateConverter\(factor=2\)"),
    (lambda: interpolate(X, X[..., 1:]), ValueError, r"\(2, 3, 16, 15\).*Resize"),
    (lambda: interpolate(X, X.byte()), TypeError, "float32 and torch.uint8.*to_dtype"),
    (lambda: interpolate(X, X.to("meta")), ValueError, r"cpu and meta.*\.to\(device\)"),
    (lambda: interpolate(X.long(), X.long()), TypeError, r"int64.*\.float\(\)"),
    (lambda: ops.luma(X.numpy(), X.numpy()), TypeError, "ndarray.*as_tensor"),
    (lambda: interpolate(X, X, layout="NCHW"), ValueError, "CHW, HWC"),
    (lambda: torchfruc.methods.NetworkMethod(print), TypeError, "nn.Module"),
    (lambda: torchfruc.methods.NetworkMethod(torch.nn.ReLU(), 0), ValueError, "multiple"),
    (lambda: interpolate(X[0, 0], X[0, 0]), ValueError, r"\(16, 16\).*unsqueeze"),
    (lambda: interpolate(X[..., :0], X[..., :0]), ValueError, "at least 1x1"),
    (lambda: interpolate(X[:, :0], X[:, :0]), ValueError, "at least one channel"),
    (lambda: interpolate(HUGE, HUGE), ValueError, "20000x20000.*limit"),
    (lambda: interpolate(X, X, 1.5), ValueError, "from 0 to 1, got 1.5"),
    (lambda: interpolate(X, X, float("nan")), ValueError, "from 0 to 1"),
    (lambda: interpolate(X, X, torch.tensor([0.5, -1])), ValueError, "got -1"),
    (lambda: interpolate(X, X, np.ma.masked_less([0.1, 0.5], 0.2)), TypeError, "masked.*filled"),
    (lambda: interpolate(X, X, "half"), TypeError, "number from 0 to 1"),
    (lambda: interpolate(X, X, [0.1, 0.2, 0.3]), ValueError, "one time per sample"),
    (lambda: interpolate(X, X, method="best"), ValueError, "'best'.*paper"),
    (lambda: interpolate(X, X, method=torchfruc.TripleFRUC), TypeError, "nn.Module"),
    (lambda: interpolate(X, X, max_memory=0), ValueError, "max_memory"),
    (lambda: upconvert(X, 0), ValueError, "above 0"),
    (lambda: upconvert(X, -2), ValueError, "above 0"),
    (lambda: upconvert(X, 10**9), ValueError, "at most 1024"),
    (lambda: upconvert(X, "1e999999999"), ValueError, "finite number"),
    (lambda: upconvert(X, "2/0"), ValueError, "finite number"),
    (lambda: upconvert(X, float("inf")), ValueError, "finite number"),
    (lambda: upconvert(X, None), TypeError, "finite number"),
    (lambda: upconvert(X[0]), ValueError, "T, C, H, W"),
    (lambda: upconvert(X[:0]), ValueError, "at least one frame"),
    (lambda: upconvert(X, scene_cuts=0.5), TypeError, "SceneCutDetector"),
    (lambda: upconvert_stream(X, 2, fps=60), ValueError, "not both"),
    (lambda: list(upconvert_stream(X, fps=60)), ValueError, "needs timestamps"),
    (lambda: list(upconvert_stream([X[0], X[0, :1]])), ValueError, "same shape"),
    (lambda: list(upconvert_stream([(X[0], 1), (X[0], 1)])), ValueError, "must rise"),
    (lambda: list(upconvert_stream([(X[0], 1), X[0]])), ValueError, "or none"),
    (lambda: torchfruc.RateConverter(factor=0), ValueError, "above 0"),
    (lambda: torchfruc.PyramidFRUC("slow"), ValueError, "fast, quality"),
    (lambda: torchfruc.TripleFRUC(output="both"), ValueError, "fused"),
    (lambda: torchfruc.TripleFRUC(obmc=stages.OBMC), TypeError, r"OBMC\(\)"),
    (lambda: torchfruc.use_backend("cuda").__enter__(), ValueError, "auto, torch, numba"),
    (lambda: stages.BilateralSearch(search_range=10**6), ValueError, "from 0 to 256"),
    (lambda: stages.UnilateralSearch(block_size=0), ValueError, "from 1 to 128"),
    (lambda: stages.UnilateralSearch(block_size=8.5), TypeError, "whole number"),
    (lambda: stages.VectorMedian(size=4), ValueError, "odd"),
    (lambda: stages.OBMC(overlap=-1), ValueError, "overlap"),
    (lambda: stages.PyramidSearch(block_size=12), ValueError, "8 or 16"),
    (lambda: stages.SceneCutDetector(threshold=30), ValueError, "from 0 to 1"),
    (lambda: ops.vector_median(FIELD), TypeError, "field.vectors"),
    (lambda: ops.obmc(X[:1], X[:1], FIELD), ValueError, "2 samples"),
    (lambda: ops.project(X[..., 1:], X[..., 1:], FIELD), ValueError, r"size \(16, 16\)"),
    (lambda: ops.trace(FIELD, FIELD[:1]), ValueError, "backward vectors"),
    (lambda: ops.weighted_obmc(X, X, ops.trace(FIELD, FIELD), luma=(X, X)), ValueError, "luma"),
    (lambda: dataclasses.replace(FIELD, block_size=(4, 4)), ValueError, r"\(N, 2, 4, 4\)"),
]


@pytest.mark.parametrize(("mistake", "error", "message"), MISTAKES)
def test_mistake(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()


def test_the_numba_back_end_refuses_other_devices(kernels):
    with torchfruc.use_backend("numba"), pytest.raises(RuntimeError, match="CPU tensors"):
        interpolate(X.to("meta"), X.to("meta"))


def test_numpy_numbers_are_numbers():
    assert len(upconvert(X, np.int64(3))) == len(upconvert(X, np.float32(3))) == 4
    assert interpolate(X, X + 1, np.array([0.25, 0.5]), method="blend").mean() == 0.375
