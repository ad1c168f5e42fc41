"""The arguments of the op that has too many to read by position."""

from typing import NamedTuple

from torch import Tensor


class Arguments(NamedTuple):
    """Those of `ops.pyramid.obmc.painting.obmc_tiles`."""

    frame0: Tensor
    frame1: Tensor
    luma0: Tensor
    luma1: Tensor
    static: Tensor
    fade: Tensor
    objects: Tensor
    picture: Tensor
    relit: Tensor
    offsets: Tensor
    weights: Tensor
    earlier: Tensor
    later: Tensor
    scales: Tensor
    t: Tensor
    block: int
    down: int
    across: int
