"""Coarse-to-fine block matching, to a quarter pixel and with a smoothness cost.

The frames are halved until they are small. The search starts on the smallest level with zero
vectors, and each finer level starts from the doubled vectors of the level above.

A level is refined by a few *sweeps*. In a sweep, each block first tries candidates that are likely
to be right: its own vector, those of its eight neighbours, zero, and the reverse of the opposite
field. It then tries *rings* of ever smaller steps around the best so far. The cost of a vector is
its SAD over a 16x16 window plus its distance to the neighbours' vectors. A sweep reads only the
previous sweep's fields, so all blocks are independent and can be searched in parallel.

Two cases need more than that:

- Repeating patterns, such as fences, give wrong matches at low resolution. So on the finest level
  one vector, the *pan*, is fitted to the whole frame, and offered to every block.
- Content that leaves the picture has no match. Such a block takes the reverse of the opposite
  field's vector at the same place, if that one matched at least as well.

Vectors are integers in quarter pixels of their level. `torchfruc._tuning.search` has the rings.
"""

import torch
from torch import Tensor

from torchfruc._dispatch.copying import slice_size
from torchfruc._dispatch.twins import twin
from torchfruc._tuning import search as tuning
from torchfruc._tuning.search import COARSE_BLOCK, MATCH, PROBES
from torchfruc._utils.limits import check_integer
from torchfruc.ops.blocks import constant, corners, neighbours, pad, pick
from torchfruc.ops.field import MotionField, grid_size
from torchfruc.ops.frames import luma
from torchfruc.ops.pyramid.checks import as_picture
from torchfruc.ops.pyramid.positions import block_centres, value_at
from torchfruc.ops.pyramid.scene.bars import Box, bounds, within

# The (x, y) of the pixels of a window that are compared.
_WINDOW = [(x, y) for y in tuning.WIDE_ROWS for x in range(MATCH)]
_WINDOW += [(x, y) for y in tuning.NARROW_ROWS for x in range(4, 12)]


def pyramid_search(
    frame0: Tensor,
    frame1: Tensor,
    *,
    block_size: int = 8,
    effort: int = 2,
    smoothness: int = 7,
    picture: Tensor | None = None,
) -> tuple[MotionField, MotionField]:
    """Estimate the forward and the backward motion of each pair, coarse to fine.

    On each level of an image pyramid, a block tries the vectors of its neighbours and of the
    opposite field, and then ever smaller steps around the best. The cost is the luma difference
    over a 16x16 window, plus the distance to the eight neighbours' vectors. The search can follow
    a pan of about a tenth of the frame's longer side.

    Args:
        frame0: The earlier frames. (N, C, H, W)
        frame1: The later frames, likewise.
        block_size: The spacing of the vectors, 8 or 16 pixels.
        effort: 1, or 2 for more passes. With 1 and blocks of 16, a frame with a side over 1024
            pixels is searched at half size, and so to half a pixel.
        smoothness: The weight of the distance to the neighbours, from 0 to 1000.
        picture: The box between any black bars, from `find_picture`. Its edges count as the
            frame's. By default it is the whole frame. int32 (N, 4)

    Returns:
        The `MotionField` from frame0 to frame1, and the one from frame1 to frame0. Their vectors
        are (N, 2, h, w), in multiples of a quarter pixel.

    Example:
        >>> frame = torch.rand(1, 1, 48, 48, generator=torch.Generator().manual_seed(0))
        >>> forward, backward = pyramid_search(frame, frame.roll(3, dims=-1))
        >>> forward.vectors[0, :, 2, 2], backward.vectors[0, :, 2, 2]
        (tensor([3., 0.]), tensor([-3.,  0.]))
    """
    block_size, effort, smoothness = check_pyramid(block_size, effort, smoothness)
    luma0, luma1 = luma(frame0, frame1)
    picture = as_picture(picture, luma0)
    vectors, costs = follow_motion(luma0, luma1, picture, block_size, effort, smoothness)
    frame_size = frame0.shape[2], frame0.shape[3]
    forward = MotionField(vectors[0], costs[0], (block_size, block_size), frame_size)
    backward = MotionField(vectors[1], costs[1], (block_size, block_size), frame_size)
    return forward, backward


def check_pyramid(block_size: int, effort: int, smoothness: int) -> tuple[int, int, int]:
    """Return the settings of a pyramid search as ints, or raise unless it supports them."""
    if block_size not in (8, 16):
        raise ValueError(f"block_size must be 8 or 16, got {block_size!r}.")
    return (
        int(block_size),
        check_integer("effort", effort, 1, tuning.MAX_EFFORT),
        check_integer("smoothness", smoothness, 0, 1000),
    )


def _fake_search(
    luma0: Tensor, luma1: Tensor, picture: Tensor, block: int, *_: int
) -> tuple[Tensor, Tensor]:
    count = luma0.shape[0]
    grid = grid_size(luma0.shape[2:], (block, block))
    vectors = luma0.new_empty(2, count, 2, *grid, dtype=torch.float32)
    return vectors, luma0.new_empty(2, count, *grid, dtype=torch.int32)


@twin(fake=_fake_search)
def follow_motion(
    luma0: Tensor, luma1: Tensor, picture: Tensor, block: int, effort: int, smoothness: int
) -> tuple[Tensor, Tensor]:
    """The custom op of `pyramid_search`.

    Returns:
        The vectors (2, N, 2, h, w) and the costs (2, N, h, w), with the forward direction first.
    """
    height, width = luma0.shape[2:]
    # Both directions are searched as one batch of 2N images.
    box = bounds(picture.repeat(2, 1), luma0)
    pyramid = [_fill_bars(torch.cat([luma0, luma1]), box)]
    for size in tuning.level_sizes(height, width)[1:]:
        pyramid.append(_halve(pyramid[-1], *size))

    finest, effort = tuning.finest_level(height, width, block, effort)
    field = pyramid[0].new_zeros(len(pyramid[0]), 1, 1, 2, dtype=torch.int64)  # (2N, h, w, 2)
    for level in reversed(range(finest, len(pyramid))):
        levels_left = level - finest
        matcher = _Matcher(
            pyramid[level],
            box=(box[0] >> level, box[1] >> level),
            block=COARSE_BLOCK if level else block,
            smoothness=tuning.smoothness_on(levels_left, smoothness),
        )
        field = matcher.inherit(field)
        if level == finest:
            field = matcher.offer_pan(field)
        for rings in tuning.sweeps(effort, levels_left, len(pyramid) - finest):
            field, sads = matcher.sweep(field, rings, finest=level == finest)
    vectors = (field << finest).movedim(3, 1).float() / 4
    return vectors.unflatten(0, (2, -1)), sads.unflatten(0, (2, -1))


def _fill_bars(images: Tensor, box: Box) -> Tensor:
    """Repeat the edge of the picture over its bars, from (2N, 1, H, W) to int16 (2N, H, W)."""
    pixels = within(corners(images, (1, 1))[None], box)
    return pick(images, *pixels.unbind(1))[:, 0].short()


def _halve(images: Tensor, height: int, width: int) -> Tensor:
    """Blur by (1, 3, 3, 1) / 8 along both axes, and keep every second pixel."""
    sums = pad(images, 1, 2 * height + 2, 2 * width + 2)
    for dim in (1, 2):
        a, b, c, d = sums.unfold(dim, 4, 2).unbind(-1)
        sums = torch.add(a + d, b + c, alpha=3)
    return (sums + 32) >> 6


def _upsample(images: Tensor) -> Tensor:
    """Insert the rounded mean between each two adjacent pixels, first across and then down."""
    for dim in (2, 1):
        here, beyond = images.unfold(dim, 2, 1).unbind(-1)
        images = torch.stack([here, (here + beyond + 1) >> 1], dim + 1).flatten(dim, dim + 1)
    return images


class _Matcher:
    """The search on one level of the pyramid.

    Of the 2N images, n is matched against n + N, and n + N against n. A field is (2N, h, w, 2).
    Most methods flatten it to one row for each of the M = 2N * h * w blocks, and take `rows` to
    select some. A window is located by its top left corner.

    Args:
        images: This level of the pyramid. int16 (2N, height, width)
        box: The first and the last pixel of each image that lie between its bars.
        block: The spacing of the vectors.
        smoothness: The weight of the distance to the neighbours' vectors.
    """

    def __init__(self, images: Tensor, box: Box, block: int, smoothness: int) -> None:
        count, height, width = images.shape
        device = images.device
        self.block = block
        self.smoothness = smoothness
        self.grid = grid_size((height, width), (block, block))

        # The images are padded by a window's width, upsampled to half pixels and flattened. One
        # `index_select` can then read any window: at its corner's index plus `window_offsets`.
        upsampled = _upsample(pad(images, MATCH, height + 2 * MATCH + 2, width + 2 * MATCH + 2))
        row_stride = upsampled.shape[2]
        image_stride = upsampled.shape[1] * row_stride
        self.half_pixels = upsampled.flatten()
        self.strides = constant([1, row_stride], device)
        self.window_offsets = constant(
            [2 * (y + MATCH) * row_stride + 2 * (x + MATCH) for x, y in _WINDOW], device
        )
        # The lowest and the highest corner at which a window lies within the padding.
        self.limits = constant([(-MATCH, -MATCH), (width, height)], device)
        self.quarter_limits = 4 * self.limits

        # Each block's window is centred on the block. (M, 1, 2)
        windows = corners(images.new_empty(self.grid), (block, block)) + (block - MATCH) // 2
        windows = windows.flatten(1).T.repeat(count, 1)[:, None]
        blocks_per_image = self.grid[0] * self.grid[1]
        source_image = torch.arange(len(windows), device=device)[:, None] // blocks_per_image
        target_image = (source_image + count // 2) % count
        # `_sads` reads the source image once and the target image twice. (3, M, 1)
        self.image_offsets = torch.stack([source_image, target_image, target_image]) * image_stride

        # The lowest and the highest corner of a window whose centre is in the picture. (M, 1, 2)
        first_pixel, last_pixel = (edge.flatten(1)[source_image] for edge in box)
        self.first = first_pixel - MATCH // 2
        self.last = torch.maximum(last_pixel + 1 - MATCH // 2, first_pixel)

        # A block in or beside a bar has no content to match, so its window moves into the picture.
        ends_at_bar = self.last + MATCH // 2 < self.limits[1]
        windows = torch.where(ends_at_bar, windows.minimum(self.last - tuning.BAR_INSET), windows)
        self.windows = windows.maximum(self.first + tuning.BAR_INSET)

    def inherit(self, coarser: Tensor) -> Tensor:
        """Bring the field of the level above to this level's grid, and double its vectors."""
        for dim, count in enumerate(self.grid, start=1):
            centres = torch.arange(count, device=coarser.device) * self.block + self.block // 2
            parents = (centres // (2 * COARSE_BLOCK)).clamp(max=coarser.shape[dim] - 1)
            coarser = coarser.index_select(dim, parents)
        return 2 * coarser.clamp(-tuning.LONGEST_INHERITED, tuning.LONGEST_INHERITED)

    def offer_pan(self, field: Tensor) -> Tensor:
        """Give the frame's pan to each block that it matches about as well as the block's own."""
        vectors = field.flatten(0, 2)
        pans = self._find_pan(field).expand(-1, self.grid[0] * self.grid[1], -1).flatten(0, 1)
        candidates = torch.stack([vectors, pans], dim=1)
        sads = torch.cat([self._sads(candidates[rows], rows) for rows in self._chunks(2)])
        own_sad, pan_sad = sads.split(1, dim=1)
        fits = pan_sad <= own_sad + (own_sad >> tuning.PAN_SLACK_BITS) + tuning.PAN_MARGIN
        differs = (vectors - pans).abs().sum(1, keepdim=True) > tuning.PAN_ALIKE
        return torch.where(fits & differs, pans, vectors).view(field.shape)

    def _find_pan(self, field: Tensor) -> Tensor:
        """Find the one vector that best fits a few probe blocks of each image. (2N, 1, 2)"""
        device = field.device
        rows, columns = self.grid
        # The probes are the blocks at the centres of PROBES x PROBES equal parts of the image.
        probe_rows = [(2 * i + 1) * rows // (2 * PROBES) for i in range(PROBES)]
        probe_columns = [(2 * i + 1) * columns // (2 * PROBES) for i in range(PROBES)]
        in_image = constant([y * columns + x for y in probe_rows for x in probe_columns], device)
        image_starts = torch.arange(0, len(self.windows), rows * columns, device=device)
        probes = (image_starts[:, None] + in_image).flatten()

        def cheapest(candidates: Tensor) -> Tensor:
            per_probe = candidates[:, None].expand(-1, PROBES**2, -1, -1).flatten(0, 1)
            sads = self._sads(per_probe, probes).unflatten(0, (-1, PROBES**2)).sum(1)
            costs = sads + tuning.PAN_LENGTH_COST * candidates.abs().sum(2)
            return candidates.take_along_dim(costs.argmin(1).view(-1, 1, 1), dim=1)

        inherited = field.flatten(0, 2)[probes].unflatten(0, (-1, PROBES**2))
        along_axes = constant(tuning.PAN_STEPS, device).expand(len(field), -1, -1)
        pan = cheapest(torch.cat([inherited, along_axes], dim=1))
        for ring in tuning.PAN_RINGS:
            pan = cheapest(pan + constant([(0, 0), *ring], device))
        return pan

    def sweep(self, field: Tensor, rings: tuning.Sweep, *, finest: bool) -> tuple[Tensor, Tensor]:
        """Refine every block once, and return the new field and its SADs (2N, h, w)."""
        candidates, around = self._first_candidates(field)
        ring_steps = [constant([(0, 0), *ring], field.device) for ring in rings]
        most_candidates = max(candidates.shape[1], *(len(steps) for steps in ring_steps))

        results = []
        for rows in self._chunks(most_candidates):
            best, sad, old_sad = self._cheapest(candidates[rows], around[rows], rows)
            for steps in ring_steps:
                if finest:  # a block that already matched well tries only quarter-pixel steps
                    is_short = steps.abs().sum(1, keepdim=True) < 2
                    steps = steps * (is_short | (old_sad[..., None] > tuning.SETTLED))
                best, sad, _ = self._cheapest(best + steps, around[rows], rows)
            results.append((best, sad, old_sad))
        vectors, sads, old_sads = (torch.cat(parts) for parts in zip(*results, strict=True))

        # Content that leaves the picture has no match, but the opposite field at the same place
        # points into the picture and does. Rolling by half swaps the two directions.
        reversed_opposite = -field.roll(len(field) // 2, 0).reshape(-1, 1, 2)
        landing = self.windows + (reversed_opposite >> 2)
        leaves = ((landing < self.first) | (landing > self.last)).any(2, keepdim=True)
        opposite_is_better = old_sads.roll(len(sads) // 2, 0) <= sads
        vectors = torch.where(leaves & opposite_is_better[..., None], reversed_opposite, vectors)
        return vectors.view(field.shape), sads.view(field.shape[:3])

    def _first_candidates(self, field: Tensor) -> tuple[Tensor, Tensor]:
        """Return each block's first candidates (M, 11, 2) and neighbouring vectors (M, 8, 2)."""
        planes = field.movedim(3, 1)
        opposite = planes.roll(len(field) // 2, 0)
        landings = block_centres(planes, self.block) + planes
        way_back = value_at(opposite, landings, self.block).movedim(1, 3).reshape(-1, 1, 2)
        nine = neighbours(planes).movedim(1, 4).flatten(0, 2)
        own = nine[:, 4:5]
        around = torch.cat([nine[:, :4], nine[:, 5:]], dim=1)
        return torch.cat([own, around, torch.zeros_like(own), -way_back], dim=1), around

    def _chunks(self, num_candidates: int) -> list[slice]:
        """Split the blocks into chunks that can try so many candidates in bounded memory."""
        values_per_block = 2 * num_candidates * len(self.window_offsets)
        size = max(slice_size(self.windows.device) // values_per_block, 1)
        return [slice(start, start + size) for start in range(0, len(self.windows), size)]

    def _cheapest(self, candidates: Tensor, around: Tensor, rows: slice) -> tuple[Tensor, ...]:
        """Choose among (rows, K, 2) candidates by SAD and smoothness. The first wins a tie.

        Returns:
            The winner (rows, 1, 2), its SAD (rows, 1), and the SAD of the first candidate.
        """
        sads = self._sads(candidates, rows)
        distances = (candidates[:, :, None] - around[:, None]).abs_().sum(3)
        roughness = distances.clamp_(max=tuning.DISTANCE_CAP).sum(2)
        costs = torch.add(roughness * self.smoothness, sads, alpha=tuning.SAD_WEIGHT)
        winner = costs.argmin(1, keepdim=True)
        best = candidates.gather(1, winner[..., None].expand(-1, 1, 2))
        return best, sads.gather(1, winner), sads[:, :1]

    def _sads(self, candidates: Tensor, rows: slice | Tensor) -> Tensor:
        """Return the SAD of each of (rows, K, 2) candidates, as (rows, K)."""
        windows = self.windows[rows]
        first = self.first[rows]
        last = self.last[rows]

        # If a vector leaves the picture, both of its windows slide back until the target is
        # inside. The vector is then judged on nearby content, and pays for the distance.
        whole_pixels = candidates >> 2
        landing = windows + whole_pixels
        inset = MATCH // 2 - tuning.OVERHANG
        is_before = landing < first
        landing = torch.where(landing > last, last - inset, landing)
        landing = torch.where(is_before, first + inset, landing)
        source = (landing - whole_pixels).clamp(*self.limits)  # in pixels
        target = torch.add(candidates, source, alpha=4).clamp(*self.quarter_limits)  # in quarters
        slid = (source - windows).abs().sum(2).clamp(max=tuning.LONGEST_DETOUR).int()

        # A quarter-pixel sample is the mean of the half-pixel samples on either side of it.
        positions = torch.stack([2 * source, target >> 1, (target + 1) >> 1])
        starts = (positions * self.strides).sum(3) + self.image_offsets[:, rows]
        index = starts[..., None] + self.window_offsets
        own, below, above = self.half_pixels.index_select(0, index.flatten()).view(index.shape)
        sads = (((below + above + 1) >> 1) - own).abs_().sum(2, dtype=torch.int32)
        return sads + tuning.DETOUR * slid
