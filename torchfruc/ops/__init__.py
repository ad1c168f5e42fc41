"""The steps of the methods, as functions of tensors.

`torchfruc.stages` wraps these functions in modules, as `torch.nn` does for `torch.nn.functional`.

Frames are (N, C, H, W), and a grid with one value for each block is (..., h, w). Vectors are in
pixels, with x first. The time t runs from 0 at `frame0` to 1 at `frame1`.

The torch code in this package is the reference implementation. It runs on any device and never
synchronises with one. A function marked `@twin` is a custom op, which normally runs as a Numba or
Triton kernel instead. The kernels give the same vectors, and pixels within one 8-bit level.
"""

from torchfruc import _migrations
from torchfruc.ops import selfcheck  # noqa: F401 (registers the GPU kernels' first-use check)
from torchfruc.ops.cuts import detect_cuts
from torchfruc.ops.field import MotionField
from torchfruc.ops.frames import luma
from torchfruc.ops.paper.fusion import adaptive_fusion
from torchfruc.ops.paper.median import vector_median
from torchfruc.ops.paper.overlap import obmc
from torchfruc.ops.paper.projection import Projected, fill_holes, project
from torchfruc.ops.paper.search import bilateral_sad, bilateral_search, unilateral_search
from torchfruc.ops.pyramid.acceleration import measure_acceleration
from torchfruc.ops.pyramid.foreground import trace_objects
from torchfruc.ops.pyramid.guide import guide
from torchfruc.ops.pyramid.neighbours import Neighbours, neighbouring_motion
from torchfruc.ops.pyramid.obmc.painting import weighted_obmc
from torchfruc.ops.pyramid.scene.bars import find_picture
from torchfruc.ops.pyramid.scene.light import match_light
from torchfruc.ops.pyramid.scene.objects import Objects, find_objects
from torchfruc.ops.pyramid.scene.overlays import find_overlays, static_mask
from torchfruc.ops.pyramid.search import pyramid_search
from torchfruc.ops.pyramid.trajectories import Trajectories, trace

__all__ = [
    "MotionField",
    "Neighbours",
    "Objects",
    "Projected",
    "Trajectories",
    "adaptive_fusion",
    "bilateral_sad",
    "bilateral_search",
    "detect_cuts",
    "fill_holes",
    "find_objects",
    "find_overlays",
    "find_picture",
    "guide",
    "luma",
    "match_light",
    "measure_acceleration",
    "neighbouring_motion",
    "obmc",
    "project",
    "pyramid_search",
    "static_mask",
    "trace",
    "trace_objects",
    "unilateral_search",
    "vector_median",
    "weighted_obmc",
]

__getattr__ = _migrations.former_names(__name__)
