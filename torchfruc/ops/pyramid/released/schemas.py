"""Ops that programs exported by earlier releases contain, in terms of those in their place."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfruc.ops.pyramid.acceleration import bend_paths
from torchfruc.ops.pyramid.checks import as_picture, as_relit
from torchfruc.ops.pyramid.neighbours import neighbours_of
from torchfruc.ops.pyramid.obmc.painting import obmc_tiles
from torchfruc.ops.pyramid.scene.bars import find_picture
from torchfruc.ops.pyramid.scene.objects import masks_of
from torchfruc.ops.pyramid.scene.overlays import exact_overlays
from torchfruc.ops.pyramid.search import follow_motion
from torchfruc.tuning.trajectories import LONGEST_GAP
from torchfruc.tuning.units import TICKS

_library = torch.library.Library("torchfruc", "FRAGMENT")


def _define(name: str, schema: str, function: Callable[..., Any]) -> None:
    _library.define(name + schema)
    _library.impl(name, function, "CompositeImplicitAutograd")


def _released(function: Callable[..., Any]) -> None:
    schema = torch.library.infer_schema(function, mutates_args=())
    _define(function.__name__.lstrip("_"), schema, function)


# Version 0.2

_PAINT_PATHS = (
    "Tensor frame0, Tensor frame1, Tensor luma0, Tensor luma1, Tensor static, Tensor objects, "
    "Tensor picture, Tensor relit, Tensor offsets, Tensor weights, Tensor t, SymInt block, "
    "SymInt down, SymInt across"
)


def _as_tiles(*args: Any) -> tuple[Any, ...]:
    """The arguments of `paint_paths`, after any others, as those of `obmc_tiles`."""
    *first, luma1, static, objects, picture, relit, offsets, weights, t, block, down, across = args
    scene = luma1, static, luma1[:, :0], objects, picture, relit
    return *first, *scene, offsets, weights, *neighbours_of(None, offsets), t, block, down, across


_define("paint_paths", f"({_PAINT_PATHS}) -> Tensor", lambda *args: obmc_tiles(*_as_tiles(*args)))
_define(
    "paint_paths_adjoint",
    f"(Tensor grad, {_PAINT_PATHS}) -> (Tensor, Tensor)",
    lambda *args: torch.ops.torchfruc.obmc_tiles_adjoint(*_as_tiles(*args)),
)
_define(
    "paint_paths_tangent",
    f"(Tensor change0, Tensor change1, {_PAINT_PATHS}) -> Tensor",
    lambda *args: torch.ops.torchfruc.obmc_tiles_tangent(*_as_tiles(*args)),
)


@_released
def _find_overlays(
    luma0: Tensor,
    luma1: Tensor,
    lit0: Tensor,
    lit1: Tensor,
    forward: Tensor,
    backward: Tensor,
    picture: Tensor,
    block: int,
) -> Tensor:
    return exact_overlays(luma0, luma1, forward, backward, picture, block)


@_released
def _gap_scales(gaps: Tensor, forward: Tensor) -> Tensor:
    usable = ((gaps >= 1 / LONGEST_GAP) & (gaps <= LONGEST_GAP)).all(1, keepdim=True)
    usable = usable & (forward != 0).flatten(1).any(1, keepdim=True)
    gaps = torch.where(usable, gaps.float(), 1)
    scales = torch.cat([1 / gaps, 2 / (2 + gaps.sum(1, keepdim=True))], dim=1) * usable
    return (scales * TICKS).round().long()


@_released
def _acceleration(
    forward: Tensor, backward: Tensor, before: Tensor, after: Tensor, scales: Tensor, block: int
) -> Tensor:
    outer = torch.cat([before, backward])[:-1], torch.cat([forward, after])[1:]
    return bend_paths(forward, backward, *outer, scales[:, :2].int(), block, False)


# Version 0.1


@_released
def _pyramid_search(
    luma0: Tensor, luma1: Tensor, block: int, effort: int, smoothness: int
) -> tuple[Tensor, Tensor]:
    return follow_motion(luma0, luma1, as_picture(None, luma0), block, effort, smoothness)


@_released
def _static_mask(
    luma0: Tensor, luma1: Tensor, forward: Tensor, backward: Tensor, block: int
) -> Tensor:
    return exact_overlays(luma0, luma1, forward, backward, find_picture(luma0, luma1), block)


@_released
def _weighted_obmc(
    frame0: Tensor,
    frame1: Tensor,
    luma0: Tensor,
    luma1: Tensor,
    static: Tensor,
    offsets: Tensor,
    weights: Tensor,
    t: Tensor,
    block: int,
    down: int,
    across: int,
) -> Tensor:
    known = static, masks_of(None, luma0), as_picture(None, luma0), as_relit(None, luma0)
    motion = offsets, weights, t, block, down, across
    return torch.ops.torchfruc.paint_paths(frame0, frame1, luma0, luma1, *known, *motion)
