"""Constants for the pyramid search. `ops.pyramid.search` explains the terms.

Sizes are in the pixels of a pyramid level, and vectors and steps are in quarters of those. A SAD is
summed over the 112 pixels of a window that are read.
"""

# Frames are halved until their longer side is at most this.
TOP_SIZE = 64
# The spacing of the vectors on every level but the full-size one.
COARSE_BLOCK = 8
# The side of the matching window.
MATCH = 16

# Only these rows of the window are read, and most densely in its middle. That takes under half the
# loads of a full window, and favours the motion of the block's centre.
WIDE_ROWS = (2, 6, 9, 13)  # all 16 columns
NARROW_ROWS = (4, 5, 7, 8, 10, 11)  # columns 4 to 11

# A block in or beside a bar is matched by a window whose centre is this far inside the picture.
BAR_INSET = 4
# A window whose centre leaves the picture slides back until it overhangs the edge by this much.
OVERHANG = 5
# Each pixel of that slide adds DETOUR to the SAD, for up to LONGEST_DETOUR pixels.
DETOUR = 3
LONGEST_DETOUR = 32
# Vectors are clamped to this before they are doubled for the next level. With that level's steps
# added, they still fit 15 bits.
LONGEST_INHERITED = 8000
# A vector costs SAD_WEIGHT * SAD + smoothness * (its summed L1 distance to the 8 neighbours').
SAD_WEIGHT = 8
# Each distance is clamped to this. A neighbour that differs more belongs to another object.
DISTANCE_CAP = 64
# On the finest level, a block whose SAD is at most this tries only quarter-pixel steps.
SETTLED = 280

# The (x, y) steps that are tried around the best vector so far.
Ring = tuple[tuple[int, int], ...]
# The rings that one pass over the blocks tries in turn, after its first candidates.
Sweep = tuple[Ring, ...]


def _cross(step: int) -> Ring:
    """Return one step left, right, up and down."""
    return ((-step, 0), (step, 0), (0, -step), (0, step))


def _square(step: int, reach: int = 1) -> Ring:
    """Return a square grid of up to `reach` steps each way, without its centre."""
    span = range(-reach * step, reach * step + 1, step)
    return tuple((x, y) for y in span for x in span if x or y)


_CROSSES = (_cross(4), _cross(2))
_FINE = (_cross(2), _cross(1))
# For each effort, a wide first sweep on the coarsest level, where all vectors start at zero.
_OPENINGS = {1: (_square(8, reach=2), _square(4)), 2: (_square(8, reach=3), _square(4))}

# The pan is the one vector that best fits a few probe blocks spread over the frame. It is sought on
# the finest level, because repeating patterns give wrong matches at low resolution.

# The probes form a grid with this many a side. The CPU kernel holds all in one SIMD vector.
PROBES = 4
# The candidates are the probes' own vectors, and these: every half pixel up to 12 along each axis.
PAN_STEPS = tuple(step for length in range(2, 50, 2) for step in _cross(length))
# The best of them is refined by these rings.
PAN_RINGS = (_square(4), _square(2))
# The cost of each quarter pixel of the pan's length. Of the motions that a repeating pattern cannot
# tell apart, the shortest then wins.
PAN_LENGTH_COST = 16
# A block whose vector is within this L1 distance of the pan keeps its own.
PAN_ALIKE = 4
# Any other takes the pan if its SAD then rises by at most PAN_MARGIN + (SAD >> PAN_SLACK_BITS).
PAN_MARGIN = 16
PAN_SLACK_BITS = 3

# For each effort, the sweeps on the finest level, the one above it, and all coarser ones.
_SWEEPS: dict[int, tuple[tuple[Sweep, ...], ...]] = {
    1: ((_FINE,), (_CROSSES,), ((_square(4), _cross(2)), _CROSSES)),
    2: (
        ((_cross(8), *_CROSSES), _FINE),
        ((_square(4), _cross(2)),) * 2,
        ((_square(16), _square(8), _cross(4)), (_square(4), _cross(2)), _CROSSES, (_cross(2),)),
    ),
}
MAX_EFFORT = max(_SWEEPS)

# Pixels. In a frame with a longer side, lenses and codecs leave little detail at the finest scale.
LARGE = 1024


def finest_level(height: int, width: int, block: int, effort: int) -> tuple[int, int]:
    """Return the level on which a search ends (0 is full size), and the effort to search with.

    In a large frame, the cheapest search ends one level early and makes more sweeps instead. That
    is quicker, and no less accurate.
    """
    cheapest = (block, effort) == (2 * COARSE_BLOCK, 1)
    return (1, 2) if cheapest and max(height, width) > LARGE else (0, effort)


def sweeps(effort: int, level: int, levels: int) -> tuple[Sweep, ...]:
    """Return the sweeps to make on `level`, where 0 is the finest of the `levels` searched."""
    usual = _SWEEPS[effort][min(level, 2)]
    return (_OPENINGS[effort], *usual) if level == levels - 1 else usual


def smoothness_on(level: int, smoothness: int) -> int:
    """Return the weight of the smoothness cost on `level`, where 0 is the finest searched.

    It is halved on the last level but one, so that the vectors of a limb can part from the body's.
    """
    return (smoothness + 1) // 2 if level == 1 else smoothness


def level_sizes(height: int, width: int) -> list[tuple[int, int]]:
    """Return the (height, width) of each pyramid level, starting with the full size."""
    sizes = [(height, width)]
    while max(height, width) > TOP_SIZE:
        height = (height + 1) // 2
        width = (width + 1) // 2
        sizes.append((height, width))
    return sizes
