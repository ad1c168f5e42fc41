"""Ops that programs exported by version 0.1 contain, in terms of those that took their place."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfruc.ops.pyramid.checks import as_picture, as_relit
from torchfruc.ops.pyramid.scene.bars import find_picture
from torchfruc.ops.pyramid.scene.objects import masks_of
from torchfruc.ops.pyramid.scene.static import find_overlays
from torchfruc.ops.pyramid.search import follow_motion
from torchfruc.ops.pyramid.weighted import paint_paths

_library = torch.library.Library("torchfruc", "FRAGMENT")


def _released(function: Callable[..., Any]) -> None:
    name = function.__name__.lstrip("_")
    _library.define(name + torch.library.infer_schema(function, mutates_args=()))
    _library.impl(name, function, "CompositeImplicitAutograd")


@_released
def _pyramid_search(
    luma0: Tensor, luma1: Tensor, block: int, effort: int, smoothness: int
) -> tuple[Tensor, Tensor]:
    return follow_motion(luma0, luma1, as_picture(None, luma0), block, effort, smoothness)


@_released
def _static_mask(
    luma0: Tensor, luma1: Tensor, forward: Tensor, backward: Tensor, block: int
) -> Tensor:
    picture = find_picture(luma0, luma1)
    return find_overlays(luma0, luma1, luma0, luma1, forward, backward, picture, block)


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
    return paint_paths(frame0, frame1, luma0, luma1, *known, *motion)
