"""The trial that a Triton twin must pass on a device before `"auto"` uses it there.

The torch ops run a small scene on the CPU. Each call that they make of the op is then repeated on
the device. So a program builds only the kernels that it needs.
"""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from torchfruc._dispatch import trials
from torchfruc._dispatch.backend import use_backend
from torchfruc.ops.cuts import confirm_cuts, cut_evidence, detect_cuts
from torchfruc.ops.frames import luma
from torchfruc.ops.paper.fusion import bilateral_weights
from torchfruc.ops.paper.median import vector_median
from torchfruc.ops.paper.overlap import obmc
from torchfruc.ops.paper.projection import project
from torchfruc.ops.paper.search import bilateral_sad, bilateral_search, unilateral_search
from torchfruc.ops.paper.triple import triple_render
from torchfruc.ops.pyramid.acceleration import measure_acceleration
from torchfruc.ops.pyramid.foreground import trace_objects
from torchfruc.ops.pyramid.guide import guide
from torchfruc.ops.pyramid.neighbours import neighbouring_motion
from torchfruc.ops.pyramid.obmc.painting import weighted_obmc
from torchfruc.ops.pyramid.scene.bars import find_picture
from torchfruc.ops.pyramid.scene.light import match_light
from torchfruc.ops.pyramid.scene.objects import find_objects
from torchfruc.ops.pyramid.scene.overlays import find_overlays, static_mask
from torchfruc.ops.pyramid.search import pyramid_search
from torchfruc.ops.pyramid.trajectories import trace

_ROUNDING = 2e-5  # by which float32 pixels may differ, as a share of the largest


def check_twin(device: torch.device, name: str, dtype: torch.dtype) -> None:
    """Raise unless the twin of an op, given a first argument of `dtype`, matches its torch code."""
    # An op that takes no frames, but say int32 costs, is reached by frames of any dtype.
    frame_dtype = dtype if dtype.is_floating_point or dtype == torch.uint16 else torch.uint8
    for args in trial_calls(frame_dtype)[name.removesuffix("_adjoint")]:
        if name.endswith("_adjoint"):
            # It gets new frames with no flat area, where rounding would decide what is clipped.
            count, *shape = args[0].shape
            grad, frame0, frame1 = (_texture(3 * count, *shape) * 3 - 1).to(dtype).split(count)
            args = (grad, frame0, frame1, *args[2:])
        cross_check(name, args, device)


trials.checks.append(check_twin)


def cross_check(name: str, args: tuple[Any, ...], device: torch.device) -> Any:
    """Return what the Triton twin of an op gives on `device`, or raise if the torch code differs.

    Decisions must be equal. Pixels may differ by one level, or for float32 by rounding. Gradients
    may differ by four, as the torch code rounds each of their terms.
    """
    op = getattr(torch.ops.torchfruc, name)
    results = []
    for backend, place in (("triton", device), ("torch", torch.device("cpu"))):
        with use_backend(backend):
            results.append(op(*(x.to(place) if isinstance(x, Tensor) else x for x in args)))
    # Only the ops that render pixels have an adjoint.
    renders = hasattr(torch.ops.torchfruc, f"{name.removesuffix('_adjoint')}_adjoint")
    outputs = ([result] if isinstance(result, Tensor) else result for result in results)
    for number, (ours, specified) in enumerate(zip(*outputs, strict=True)):
        if name.endswith("_adjoint"):
            levels = 4
        else:
            levels = 1 if renders and ours.dtype != torch.bool else 0
        if problem := _difference(ours.cpu(), specified, levels):
            raise RuntimeError(f"output {number} of {name} is not the torch code's: {problem}")
    return results[0]


def _difference(ours: Tensor, specified: Tensor, levels: int) -> str | None:
    """Say how two results differ, if it is by more than so many levels of their dtype."""
    if (ours.shape, ours.dtype) != (specified.shape, specified.dtype):
        return f"{ours.dtype} {list(ours.shape)} for {specified.dtype} {list(specified.shape)}"
    a = ours.double()
    b = specified.double()
    if not ours.is_floating_point():
        same = (a - b).abs() <= levels
    elif levels and ours.numel():
        peak = b.nan_to_num(0, 0, 0).abs().amax((1, 2, 3), keepdim=True)
        same = (a - b).abs() <= peak * max(levels * torch.finfo(ours.dtype).eps, _ROUNDING)
        same |= ~a.isfinite() & ~b.isfinite()
    else:  # vectors and weights, which may differ in their last bit
        same = a.isclose(b, rtol=2e-7, atol=0, equal_nan=True)
    return None if same.all() else f"{int((~same).sum())} of {same.numel()} values differ"


class _Calls(TorchDispatchMode):
    """Notes the arguments of the custom ops."""

    def __init__(self) -> None:
        super().__init__()
        self.made: dict[str, list[tuple[Any, ...]]] = {}

    def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), options: Any = None) -> Any:
        if op.namespace == "torchfruc":
            self.made.setdefault(op.name().removeprefix("torchfruc::"), []).append(args)
        return op(*args, **(options or {}))


@functools.cache
def trial_calls(dtype: torch.dtype) -> dict[str, list[tuple[Any, ...]]]:
    """Return each op's arguments, from when frames of `dtype` go through every method."""
    a, b = _scene()
    if not dtype.is_floating_point:
        a, b = (frames * torch.iinfo(dtype).max for frames in (a, b))
    a = a.to(dtype)
    b = b.to(dtype)
    t = torch.tensor([0.3, 0.5], dtype=torch.float32)
    with use_backend("torch"), _Calls() as calls:
        _paper(a[..., :24, :40], b[..., :24, :40], t)
        _pyramid(a, b, t)
        _cuts(a[..., :16, :32], b[..., :16, :32].flip(0))
    return calls.made


def _texture(*shape: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    noise = torch.rand(*shape[:2], shape[2] // 3, shape[3] // 3, generator=generator, device="cpu")
    return F.interpolate(noise.float(), shape[2:], mode="bilinear")


def _scene() -> Iterator[Tensor]:
    """Two pans between bars. One has a logo and a fast square, and the other's light changes."""
    ground = _texture(2, 3, 48, 80) / 2
    for shift, place in ((0, 8), (3, 44)):
        frames = ground[:, :, shift : shift + 40, shift : shift + 72].clone()
        frames[0, :, 22:32, place : place + 10] = 1  # the square
        frames[0, :, 8:14, 30:50:3] = 0.9  # the logo
        frames[1] += shift / 12  # the light
        frames[:, :, :4] = 0  # the bar
        yield frames


def _paper(a: Tensor, b: Tensor, t: Tensor) -> None:
    lumas = luma(a, b)
    middle = bilateral_search(*lumas, search_range=3)
    ahead = unilateral_search(*lumas, search_range=5)
    weights = bilateral_weights(bilateral_sad(*lumas, middle).costs, 0.7, 0.5)
    fields = vector_median(middle.vectors), ahead.vectors, -ahead.vectors
    triple_render(a, b, *fields, weights, t, [16, 16], [8, 8], 2)
    obmc(a, b, middle, t)
    project(a, b, ahead, t)


def _pyramid(a: Tensor, b: Tensor, t: Tensor) -> None:
    raw = guide(a, b)
    picture = find_picture(*raw)
    lit0, lit1, relit = match_light(*raw, picture=picture)
    lit = lit0, lit1
    fields = pyramid_search(*lit, picture=picture)
    static = static_mask(*raw, *fields, picture=picture)
    objects = find_objects(*lit, *fields, picture=picture)

    # The first pair also stands in for the pairs before and after the batch.
    gaps = torch.ones(2, 2)
    chain = fields[1].vectors[:1], fields[0].vectors[:1], gaps
    bend = measure_acceleration(*fields, *chain, one_sided=True)
    known: dict[str, Any] = {"picture": picture}
    known["neighbours"] = neighbouring_motion(*fields, *chain)
    outer = raw[0][:1], raw[1][:1]
    static, fade = find_overlays(raw, *fields, outer, outer, gaps, static=static, **known)

    paths = trace_objects(trace(*fields, t, acceleration=bend), objects, t)
    known |= {"static": static, "fade": fade, "relit": relit, "objects": objects}
    weighted_obmc(a, b, paths, t, luma=lit, **known)


def _cuts(a: Tensor, b: Tensor) -> None:
    detect_cuts(a, b)
    own = cut_evidence(a, b)
    confirm_cuts(own, own.flip(0), own // 4, torch.tensor([[0.0, 1], [1, 1]]))
