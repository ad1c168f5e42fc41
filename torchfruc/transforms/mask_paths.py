"""Carrying the classes of a mask along the motion of its pictures.

Block vectors spill over an object's outline, but the mask says where that outline is. So a mask is
divided into small cells, and each cell into two parts: its lowest class, and the rest. Each part
chooses its own vector, and the pixels of both frames then vote for their class where they land.
Cells that are far from any change stay where they are, which is what makes most masks cheap.

Masks are handled as flat canvases with a border, so a vector is one number to add to an index.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchfruc._utils.tables import resident
from torchfruc.transforms.origins import PairMotion

_CELL = 8  # the side of a cell, and the width of a canvas's border
_NEARBY = [(0, 0), (-1, -1), (1, -1), (-1, 1), (1, 1)]  # the blocks that a cell may borrow from
_WORST = 64  # the cost of landing on another class, and the most that a difference of luma costs
_PRIOR = 3  # how many of a part's samples the verdict of its whole class counts for
_FITTING = 4  # the most that a sample costs, on average, in a part that a vector fits
_RIGID_SHARE = 0.3  # of a class, that one vector must fit for the class to count as rigid
_HIDDEN = 20  # the most that this vector then costs a sample, which may only be hidden
_TABLE = 256  # classes with statistics of their own, a power of two. Further ones share them.

# A pixel's code is its class above its luma. One subtraction then compares both.
_LUMA_BITS = 9
# A vote is a score above a class, so the largest vote for a pixel names its class.
CLASS_BITS = 22
_DEPTHS = 64  # the scores within a rank, from the class at the back to the one in front
_UNMATCHED = 2 * _DEPTHS  # the rank of a pixel that is hidden in the other frame
_MATCHED = 4 * _DEPTHS  # the rank of one that finds its own class there


class MaskPaths:
    """Where each part of each cell goes, for B pairs of masks.

    G cells take part, counted through both frames of all pairs. That dimension comes last, since
    torch is slow along short ones. Points are (x, y), in the mask's pixels.

    Args:
        classes: Of both frames. (B, 2, H, W)
        motion: The motion of those B pairs.
    """

    def __init__(self, classes: Tensor, motion: PairMotion) -> None:
        self._size = classes.shape[-2:]
        self._device = classes.device
        self._motion = motion
        luma = motion.luma
        # The mask's size over the frame's, and a block's size in the mask. Both are (2, 1, 1).
        scale = self._size[1] / luma.shape[-1], self._size[0] / luma.shape[-2]
        block = resident(motion.block_size[::-1], self._device, torch.float32)
        self._scale = resident(scale, self._device, torch.float32)[:, None, None]
        self._block = self._scale * block[:, None, None]
        self._nearby = self._block * resident(_NEARBY, self._device, torch.float32).T[..., None]
        if luma.shape[-2:] != self._size:
            luma = F.interpolate(luma.float(), self._size, mode="area").to(torch.uint8)
        self._classes = _with_border(classes)
        self._codes = self._classes.to(torch.int32, copy=True).mul_(1 << _LUMA_BITS)
        self._codes += _with_border(luma)
        self._height, self._width = self._classes.shape[-2:]
        steps = torch.arange(_CELL, device=self._device, dtype=torch.int32)
        self._pixel_offsets = (steps[:, None] * self._width + steps)[..., None]  # (8, 8, 1)

        self._find_cells()
        self._split_cells()
        self._vectors = self._choose_vectors()
        ends = self._pixel_indices(self._other_plane, self._vectors)
        landed = self._read(ends) >> _LUMA_BITS
        is_unmatched = (landed ^ self._cell_classes).clamp_(max=1)
        depths = self._per_pixel(self._part_depths(landed, is_unmatched))

        self._votes = self._as_votes((depths + _MATCHED).sub_(is_unmatched, alpha=_UNMATCHED))
        self._is_unmatched = is_unmatched
        self._backdrop = self._paint_backdrop(depths)

    def classes_at(self, t: Tensor) -> Tensor:
        """Return the (B, H, W) classes at one time for each pair."""
        cell_t = t.float()[self._pair]
        elapsed = torch.where(self._frame == 0, cell_t, 1 - cell_t)
        shifts = elapsed * self._vectors
        bend = self._at_blocks(self._motion.acceleration, self._pair, self._centres + shifts)
        shifts = shifts - cell_t * (1 - cell_t) / 2 * bend
        # What only one frame shows counts for more, the nearer that frame is.
        nearness = (1 - 2 * elapsed).clamp_(min=0) * (_DEPTHS - 1)
        is_nearer = (self._frame == (cell_t > 0.5)) & self._is_changed
        bonus = ((nearness.int() + 1) * is_nearer) << CLASS_BITS
        votes = (self._is_unmatched * bonus).add_(self._votes)

        canvas = self._backdrop.clone()
        self._cast(canvas, shifts, votes)
        height, width = self._size
        return canvas[:, _CELL : _CELL + height, _CELL : _CELL + width] & ((1 << CLASS_BITS) - 1)

    def _find_cells(self) -> None:
        """List the cells that differ between the two frames, and those around them."""
        first, second = self._classes.unbind(1)
        differences = (first ^ second).unflatten(1, (-1, _CELL)).amax(2)
        differs = differences.unflatten(2, (-1, _CELL)).amax(3) != 0
        # Their neighbours move too, since the inside of an object is the same in both frames.
        self._changed = F.max_pool2d(differs.float(), 3, stride=1, padding=1).bool()
        inner = self._changed[:, None, 1:-1, 1:-1].expand(-1, 2, -1, -1)
        if inner.is_cpu:
            cells = inner.nonzero().unbind(1)
        else:  # finding them would wait for the device, so the others go along with no say
            axes = [torch.arange(side, device=self._device) for side in inner.shape]
            cells = tuple(axis.flatten() for axis in torch.meshgrid(*axes, indexing="ij"))
        self._is_changed = inner[cells]
        self._pair, self._frame, row, column = cells
        self._own_plane = 2 * self._pair + self._frame
        self._other_plane = self._own_plane ^ 1
        self._corners = _CELL * torch.stack([column, row])[:, None].float()  # (2, 1, G)
        self._centres = self._corners + _CELL / 2

    def _split_cells(self) -> None:
        """Read each cell, and divide it into its lowest class and the rest."""
        starts = self._index(self._own_plane, torch.zeros_like(self._corners))
        self._cell_codes = self._read(starts + self._pixel_offsets)  # (8, 8, G)
        self._cell_classes = self._cell_codes >> _LUMA_BITS
        lowest = self._cell_classes.amin((0, 1))
        highest = self._cell_classes.amax((0, 1))
        self._in_second_part = (self._cell_classes - lowest).clamp_(max=1)
        self._rows = _table_rows(self._pair, torch.stack([lowest, highest]))
        parts = torch.stack([1 - self._in_second_part, self._in_second_part])
        self._parts = parts.mul_(self._is_changed.int())  # (2, 8, 8, G)

    def _class_shifts(self) -> Tensor:
        """Return how the bounding box of each part's class moves. (2, 5, 2, G)

        These five vectors are of its centre and its corners. If an object is partly hidden, some of
        its corners still move with it. They also serve where the pictures show no texture.
        """
        is_filled = torch.stack([self._parts.amax(1), self._parts.amax(2)])  # (2, 2, 8, G)
        steps = torch.arange(_CELL, device=self._device, dtype=torch.int32)[:, None]
        corners = self._corners.int()
        # Distances from the far end and from the near one, so that both are maxima. 0 means absent.
        far_end = self._height + self._width
        starts = (is_filled * (far_end - corners[:, :, None] - steps)).amax(2)
        ends = (is_filled * (1 + corners[:, :, None] + steps)).amax(2)
        edges = torch.cat([starts, ends]).flatten(1)
        slots = (2 * self._rows + self._frame).flatten()
        boxes = edges.new_zeros(4, 2 * _TABLE * len(self._classes))
        boxes.scatter_reduce_(1, slots.expand(4, -1), edges, "amax")

        own = boxes.gather(1, slots.expand(4, -1))
        other = boxes.gather(1, (slots ^ 1).expand(4, -1))
        moves = ((other - own) * other.clamp(max=1)).view(4, 2, -1).float()
        left, top, right, bottom = -moves[0], -moves[1], moves[2], moves[3]
        x = torch.stack([(left + right) / 2, left, right, left, right])
        y = torch.stack([(top + bottom) / 2, top, top, bottom, bottom])
        return torch.stack([x, y])

    def _choose_vectors(self) -> Tensor:
        """Return the vector that suits each part, of those nearby and its class's. (2, 2, G)"""
        around = self._centres + self._nearby
        nearby = self._at_blocks(self._motion.vectors.flatten(0, 1), self._own_plane, around)
        candidates = torch.cat([nearby[:, :, None].expand(-1, -1, 2, -1), self._class_shifts()], 1)
        costs = self._costs(candidates)  # (K, 2 * G)

        samples = self._parts[:, ::2, ::2].sum((1, 2), dtype=torch.int32).view(1, -1)
        rows = self._rows.flatten()
        class_samples = self._sum_by_class(samples, rows).clamp_(min=1)
        class_costs = self._sum_by_class(costs, rows) / class_samples

        # A part that the other frame hides fits no vector, and would take whichever is least bad.
        # If its class moves as one, it goes along with that.
        common = len(_NEARBY) + class_costs[len(_NEARBY) :].argmin(0, keepdim=True)[:, rows]
        common_costs = costs.gather(0, common)
        fitting = self._sum_by_class(samples * (common_costs <= _FITTING * samples), rows)
        is_rigid = (fitting >= _RIGID_SHARE * class_samples)[:, rows]
        capped = torch.minimum(common_costs, _HIDDEN * samples)
        costs.scatter_(0, common, torch.where(is_rigid, capped, common_costs))

        priors = (_PRIOR * class_costs).gather(1, rows.expand(len(costs), -1))
        best = priors.add_(costs).T.contiguous().argmin(1)
        return candidates.gather(1, best.view(1, 1, 2, -1).expand(2, -1, -1, -1))[:, 0]

    def _costs(self, candidates: Tensor) -> Tensor:
        """Return how badly each part matches the other frame under (2, K, 2, G) `candidates`."""
        # Every other pixel of every other row is a sample, and speaks for the rest.
        codes = self._cell_codes[::2, ::2].contiguous()
        offsets = self._pixel_offsets[::2, ::2]
        in_second_part = self._in_second_part[::2, ::2].contiguous()
        starts = self._index(self._other_plane, candidates.flatten(1, 2)).unflatten(0, (-1, 2))
        costs = []
        for first_start, second_start in starts:
            indices = (in_second_part * (second_start - first_start)).add_(first_start)
            errors = self._read(indices.add_(offsets)).sub_(codes).abs_().clamp_(max=_WORST)
            total = errors.sum((0, 1), dtype=torch.int32)
            second = errors.mul_(in_second_part).sum((0, 1), dtype=torch.int32)
            costs += [total - second, second]
        return torch.stack(costs).mul_(self._is_changed.int()).view(len(starts), self._rows.numel())

    def _part_depths(self, landed: Tensor, is_unmatched: Tensor) -> Tensor:
        """Return how far in front each part's class is, from 0 up to `_DEPTHS`. (2, G)

        A class is in front if it covers others rather than being covered. Where the pair does not
        show that, the class with the smaller share of the frame is.
        """
        hidden = (is_unmatched[::2, ::2] * self._is_changed).view(1, -1)
        covered = self._sum_by_class(hidden, _table_rows(self._pair, self._cell_classes[::2, ::2]))
        covering = self._sum_by_class(hidden, _table_rows(self._pair, landed[::2, ::2]))

        centres = self._classes[..., _CELL // 2 :: _CELL, _CELL // 2 :: _CELL].flatten(1).long()
        pairs = torch.arange(len(centres), device=self._device)[:, None]
        areas = self._sum_by_class(
            torch.ones_like(centres).view(1, -1), _table_rows(pairs, centres)
        )
        weight = _CELL**2 / 4  # the shares count for one cell's samples
        front = (covering + weight * (1 - areas / centres.shape[1])) / (covering + covered + weight)
        return (front[0] * (_DEPTHS - 1)).int()[self._rows]

    def _paint_backdrop(self, depths: Tensor) -> Tensor:
        """Return the canvases of votes that hold at any time, before any pixel has moved.

        An unchanged cell keeps its classes, and yields only to a matched one from the front half.
        Elsewhere, a pixel that nothing lands on gets whichever of its two classes is behind.
        """
        canvas = self._classes[:, 0].to(torch.int32, copy=True)
        scores = (~self._changed).int() * ((_MATCHED + _DEPTHS // 2) << CLASS_BITS)
        rows_of_cells = canvas.view(len(canvas), -1, _CELL, self._width)
        rows_of_cells += scores.repeat_interleave(_CELL, -1)[:, :, None]
        self._cast(canvas, torch.zeros_like(self._vectors), self._as_votes(_DEPTHS - depths))
        return canvas

    def _as_votes(self, scores: Tensor) -> Tensor:
        return scores.mul_(self._is_changed.int() << CLASS_BITS).add_(self._cell_classes)

    def _cast(self, canvas: Tensor, shifts: Tensor, votes: Tensor) -> None:
        """Move each part's `votes` by its shift, and keep the highest for each pixel."""
        targets = self._pixel_indices(self._pair, shifts).flatten().long()
        canvas.view(-1).scatter_reduce_(0, targets, votes.flatten(), "amax")

    def _pixel_indices(self, planes: Tensor, vectors: Tensor) -> Tensor:
        """Return where the (8, 8, G) pixels land, when each part is moved by its vector."""
        return self._per_pixel(self._index(planes, vectors)).add_(self._pixel_offsets)

    def _index(self, planes: Tensor, vectors: Tensor) -> Tensor:
        """Return where each cell starts in its canvas, when it is moved by (2, K, G) `vectors`."""
        x, y = (self._corners + vectors + (_CELL + 0.5)).clamp_(min=0).int()
        x = x.clamp_(max=self._width - _CELL)
        y = y.clamp_(max=self._height - _CELL)
        return (planes.int() * self._height + y) * self._width + x

    def _read(self, indices: Tensor) -> Tensor:
        return self._codes.view(-1).index_select(0, indices.flatten()).view(indices.shape)

    def _per_pixel(self, by_part: Tensor) -> Tensor:
        """Return the (2, G) values of the parts at each of their (8, 8, G) pixels."""
        return (self._in_second_part * (by_part[1] - by_part[0])).add_(by_part[0])

    def _sum_by_class(self, values: Tensor, rows: Tensor) -> Tensor:
        totals = values.new_zeros(len(values), _TABLE * len(self._classes))
        return totals.scatter_add_(1, rows.flatten().expand(len(values), -1), values)

    def _at_blocks(self, grids: Tensor, planes: Tensor, points: Tensor) -> Tensor:
        """Return the vectors of (N, 2, h, w) `grids` at (2, K, G) `points`, at the mask's scale."""
        rows, columns = grids.shape[-2:]
        x, y = (points / self._block).clamp_(min=0).long()
        indices = (planes * rows + y.clamp_(max=rows - 1)) * columns + x.clamp_(max=columns - 1)
        vectors = grids.transpose(0, 1).flatten(1).gather(1, indices.flatten().expand(2, -1))
        return self._scale * vectors.view(points.shape)


def _table_rows(pairs: Tensor, classes: Tensor) -> Tensor:
    """Return the rows of some classes in the tables of statistics, where each pair has its own."""
    return pairs * _TABLE + (classes & (_TABLE - 1))


def _with_border(planes: Tensor) -> Tensor:
    """Extend (B, 2, H, W) planes to whole cells, and by one more cell all round."""
    height, width = planes.shape[-2:]
    return F.pad(
        planes, (_CELL, _CELL + -width % _CELL, _CELL, _CELL + -height % _CELL), "replicate"
    )
