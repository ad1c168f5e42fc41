"""The levels of the pyramid search, as words of four pixels with margins that repeat the edges.

Each pixel is stored as 255 less its value. SADs do not change, and the means between pixels, which
round up, become means that round down and take an instruction less.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfruc._kernels.gpu.pyramid.scene.bars import bounds
from torchfruc._kernels.gpu.runtime.integers import blocks, clamp
from torchfruc._kernels.gpu.runtime.launching import dense, fixed, kernel, launch_over
from torchfruc._kernels.gpu.runtime.planes import read
from torchfruc._tuning import search as tuning

MARGIN = fixed(tuning.MATCH)  # on each side; on the right there is one more word
_SPARE_WORDS = fixed(tuning.MATCH // 2 + 1)


def build_levels(luma0: Tensor, luma1: Tensor, picture: Tensor) -> list[tuple[Any, ...]]:
    """Return each level as the kernel arguments that `view` takes, the finest first."""
    count, _, height, width = luma0.shape
    geometry = picture.contiguous(), count, height, width
    levels: list[tuple[Any, ...]] = []
    for rows, columns in tuning.level_sizes(height, width):
        size = rows + 2 * tuning.MATCH, triton.cdiv(columns, 4) + int(_SPARE_WORDS)
        words = luma0.new_empty(2 * count, *size, dtype=torch.int32)
        if levels:
            launch_over(_halve, words.numel(), 128, *levels[-1], words, *size)
        else:
            launch_over(_pad, words.numel(), 128, *dense(luma0, luma1), *geometry, words, *size)
        levels.append((words, *geometry, len(levels)))
    return levels


@triton.jit
def view(level: tl.tuple, image: tl.tensor) -> tl.tuple:
    """Find an image, and the other image of its pair, on a level.

    Args:
        level: The words of frame0's images and then of frame1's, the pictures, the number of pairs,
            the frames' own height and width, and how often they have been halved.

    Returns:
        Pointers to the first pixel of both images, the box of their picture, their height and
        width, and the pitch, which is the number of words in a row.
    """
    words, pictures, pairs, height, width, depth = level
    n = tl.where(image < pairs, image, image - pairs)
    top, left, bottom, right = bounds(pictures, n, height, width, 1, 1)
    rows = ((height - 1) >> depth) + 1
    columns = ((width - 1) >> depth) + 1
    pitch = (columns + 3) // 4 + _SPARE_WORDS
    first = words + (MARGIN * pitch + MARGIN // 4)
    area = (rows + 2 * MARGIN) * pitch
    own = first + image * area
    other = first + tl.where(image < pairs, image + pairs, n) * area
    picture = top >> depth, left >> depth, bottom >> depth, right >> depth
    return own, other, picture, rows, columns, pitch


@triton.jit
def _store(words: tl.tensor, pixels: tl.tensor) -> None:
    """Pack (4, LANES) bytes into words, and store those."""
    shifted = pixels.to(tl.uint32) << (8 * tl.arange(0, 4)[:, None]).to(tl.uint32)
    tl.store(words, tl.sum(shifted, 0).to(tl.int32, bitcast=True))


@kernel
def _pad(
    luma0: tl.tensor, luma1: tl.tensor, pictures: tl.tensor, pairs: int, height: int, width: int,
    words: tl.tensor, rows: int, pitch: int, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Make the finest level. The edges of the picture fill the margins, and replace the bars."""
    index, image, y, word = blocks(count, rows, pitch, LANES)
    n = tl.where(image < pairs, image, image - pairs)
    first = tl.where(image < pairs, luma0, luma1) + n * height * width
    plane = first, width, bounds(pictures, n, height, width, 1, 1)
    x = 4 * word - MARGIN + tl.arange(0, 4)[:, None]
    _store(words + index, 255 - read(plane, y - MARGIN, x))


@kernel
def _halve(
    finer: tl.tensor, pictures: tl.tensor, pairs: int, height: int, width: int, depth: int,
    words: tl.tensor, rows: int, pitch: int, count: tl.int64, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """Make a level from the finer one, with the filter (1, 3, 3, 1) along each axis."""
    index, image, y, word = blocks(count, rows, pitch, LANES)
    level = finer, pictures, pairs, height, width, depth
    source, _other, _picture, source_rows, source_columns, source_pitch = view(level, image)
    y = clamp(y - MARGIN, 0, (source_rows - 1) >> 1)
    x = clamp(4 * word - MARGIN + tl.arange(0, 4)[:, None], 0, (source_columns - 1) >> 1)
    pixels = source.to(tl.pointer_type(tl.uint8))
    total = tl.zeros(x.shape, tl.int32)
    for i in tl.static_range(4):
        row = pixels + ((2 * y - 1 + i) * 4 * source_pitch + 2 * x)
        for j in tl.static_range(4):
            total += tl.load(row + (j - 1)).to(tl.int32) * ((1 + i * (3 - i)) * (1 + j * (3 - j)))
    _store(words + index, (total + 31) >> 6)  # a half rounds down, as the pixels are inverted
