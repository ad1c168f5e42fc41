"""The fixed numbers that both back ends read.

In the pyramid method, all that decides a vector or a sample position is integer arithmetic, so the
back ends agree exactly. It searches in quarter pixels, samples in `PHASES` steps a pixel, and
counts time in `TICKS` steps a pair.
"""

import math

PHASES = 32
TICK_BITS = 12
TICKS = 1 << TICK_BITS
FARTHEST = 1 << 15  # pixels; vectors are clamped to this, which is outside any frame
NUDGE = 2**-20  # added to t before truncating t * v, so that two thirds of 6 is 4 and not 3

# The search.

TOP_SIZE = 64  # the pyramid halves the frame until its longer side fits this
COARSE_BLOCK = 8  # grid spacing on every level but the finest
MATCH = 16  # side of the matching window

# The window is read sparsely, and more densely in the middle: less than half the loads of a
# full one, and vectors that belong to the block's centre.
WIDE_ROWS = (2, 6, 9, 13)  # all 16 columns
NARROW_ROWS = (4, 5, 7, 8, 10, 11)  # columns 4 to 11

LONGEST_INHERITED = 8000  # with the steps after it, a vector still fits 15 bits
SAD_WEIGHT = 8  # cost = SAD_WEIGHT * SAD + smoothness * summed distance to the neighbours
DISTANCE_CAP = 64  # a neighbour further off than this belongs to another object

Ring = tuple[tuple[int, int], ...]  # (x, y) steps tried around the best vector so far
Sweep = tuple[Ring, ...]  # one pass over a field: neighbours and zero, then these rings


def _cross(step: int) -> Ring:
    return ((-step, 0), (step, 0), (0, -step), (0, step))


def _square(step: int, reach: int = 1) -> Ring:
    span = range(-reach * step, reach * step + 1, step)
    return tuple((x, y) for y in span for x in span if x or y)


_CROSSES = (_cross(4), _cross(2))
_SQUARES = (_square(4), _square(2))
_OPENING = (_square(4, reach=5), _square(2))

# The pan is the one vector that best fits a few blocks spread over the frame. It is sought on the
# finest level: on coarser ones a fence aliases, and seems to move another way.
PROBES = 4  # blocks a side; the kernel holds them in one vector
PAN_STEPS = tuple(step for length in range(2, 50, 2) for step in _cross(length))
PAN_RINGS = (_square(4), _square(2))
PAN_LENGTH_COST = 16  # of motions that a periodic pattern cannot tell apart, the shortest wins
PAN_MARGIN = 16  # a block takes the pan if its SAD rises by no more than this and an eighth

# For each effort, the sweeps on the finest level, the one above it, and all coarser ones.
_SWEEPS: dict[int, tuple[tuple[Sweep, ...], ...]] = {
    1: (((_cross(2), _cross(1)),), (_CROSSES,), (_SQUARES, _SQUARES)),
    2: (
        (_CROSSES, (_cross(1),)),
        (_SQUARES, _SQUARES),
        ((_square(8), *_SQUARES), _SQUARES, _SQUARES),
    ),
}
MAX_EFFORT = max(_SWEEPS)


def sweeps(effort: int, level: int, levels: int) -> tuple[Sweep, ...]:
    """The passes to make on `level` (0 is the finest) of a pyramid of `levels`."""
    usual = _SWEEPS[effort][min(level, 2)]
    return (_OPENING, *usual) if level == levels - 1 else usual


def level_sizes(height: int, width: int) -> list[tuple[int, int]]:
    """The size of each pyramid level, finest first."""
    sizes = [(height, width)]
    while max(height, width) > TOP_SIZE:
        height, width = (height + 1) // 2, (width + 1) // 2
        sizes.append((height, width))
    return sizes


# Trajectories, in quarter pixels.

AGREEMENT = 48  # forward-backward mismatch at which a trajectory's weight halves
JERK_ALLOWANCE = 32  # change of acceleration, on top of twice the speed, that ends all trust
MAX_ACCELERATION = 64
TRUST = 256  # full trust in a measured acceleration

# Static pixels, judged in cells of 8x8.

STATIC_TOLERANCE = 1  # a pixel that changes by no more than this is unchanged
MOVING_PIXELS = 16  # changed pixels that give a cell a vote on the dominant motion
FASTEST_PAN = 512  # pixels a frame
UNEXPLAINED = 8  # a difference along the motion above this speaks against it
WITNESSES = 6  # such pixels, in a cell and the eight around it, that make it an overlay

# Rendering.

PATCH = 32  # side of the window that each trajectory paints
CELL = 4  # side of the squares over which the two frames' disagreement is summed
NOISE = 4 * CELL * CELL  # disagreement that counts as none
TAPS = 6
LEAD = TAPS // 2 - 1  # taps before the sample


def _lanczos(phase: int) -> list[float]:
    if phase == 0:
        return [float(tap == LEAD) for tap in range(TAPS)]
    angles = [math.pi * (tap - LEAD - phase / PHASES) for tap in range(TAPS)]
    weights = [math.sin(x) * math.sin(2 * x / TAPS) / x**2 for x in angles]
    return [weight / sum(weights) for weight in weights]


LANCZOS = [_lanczos(phase) for phase in range(PHASES)]


def window(size: int) -> list[float]:
    """The weight of each row or column of a patch."""
    return [math.sin(math.pi * (i + 0.5) / size) ** 1.5 for i in range(size)]


# Scene cuts. Thumbnails hold sixteenths of a luma level.

THUMBNAIL_SIZES = (64, 128)  # longer sides: the small one follows further, the large sees more
THUMBNAIL_BLOCK = 16  # side of a block, and the search range
BAR_SPREAD = 2 * 16  # an outer row or column that varies no more than this is a letterbox bar
SKETCH_GAIN, SKETCH_LIMIT = 64, 48  # the mean detail is scaled to the first, then cut to the second
FLAT_DETAIL = 9 * 49  # less mean detail than this is none: a sixteenth of a level
LEAST_CHANGE = 16  # mean change below which frames are alike, whatever their noise does
FLAT_JUMP = 64 * 16  # mean change that makes a cut when a frame has no detail to match


def thumbnail_cell(height: int, width: int, size: int) -> tuple[int, int]:
    """The height and width of the area that one pixel of a thumbnail covers."""
    side = (max(height, width) + size - 1) // size
    return min(side, height), min(side, width)
