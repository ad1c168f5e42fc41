"""The pyramid search."""

TOP_SIZE = 64  # the pyramid halves the frame until its longer side fits this
COARSE_BLOCK = 8  # grid spacing on every level but the finest
MATCH = 16  # side of the matching window

# The window is read sparsely, and more densely in the middle: less than half the loads of a
# full one, and vectors that belong to the block's centre.
WIDE_ROWS = (2, 6, 9, 13)  # all 16 columns
NARROW_ROWS = (4, 5, 7, 8, 10, 11)  # columns 4 to 11

BAR_INSET = 4  # a block in or beside a bar is matched with its centre this far inside the picture
OVERHANG = 5  # of a window that is moved back into the picture
DETOUR, LONGEST_DETOUR = 3, 32  # added to its SAD for each pixel of that move, up to so many
LONGEST_INHERITED = 8000  # with the steps after it, a vector still fits 15 bits
SAD_WEIGHT = 8  # cost = SAD_WEIGHT * SAD + smoothness * summed distance to the neighbours
DISTANCE_CAP = 64  # a neighbour further off than this belongs to another object
SETTLED = 280  # on the finest level, a block with this SAD or less tries only the shortest steps

Ring = tuple[tuple[int, int], ...]  # (x, y) steps tried around the best vector so far
Sweep = tuple[Ring, ...]  # a pass tries the neighbours, zero and the way back, and then these


def _cross(step: int) -> Ring:
    return ((-step, 0), (step, 0), (0, -step), (0, step))


def _square(step: int, reach: int = 1) -> Ring:
    span = range(-reach * step, reach * step + 1, step)
    return tuple((x, y) for y in span for x in span if x or y)


_CROSSES = (_cross(4), _cross(2))
_FINE = (_cross(2), _cross(1))
_OPENINGS = {1: (_square(8, reach=2), _square(4)), 2: (_square(8, reach=3), _square(4))}

# The pan is the one vector that best fits a few blocks spread over the frame. It is sought on the
# finest level: on coarser ones a fence aliases, and seems to move another way.
PROBES = 4  # blocks a side; the kernel holds them in one vector
PAN_STEPS = tuple(step for length in range(2, 50, 2) for step in _cross(length))
PAN_RINGS = (_square(4), _square(2))
PAN_LENGTH_COST = 16  # of motions that a periodic pattern cannot tell apart, the shortest wins
PAN_ALIKE = 4  # a block whose vector is this near to the pan keeps its own
# A block takes the pan if its SAD rises by no more than the first, plus the second shift of itself.
PAN_MARGIN, PAN_SLACK_BITS = 16, 3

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


LARGE = 1024  # pixels; in a frame with a longer side, lenses and codecs leave little finest detail


def finest_level(height: int, width: int, block: int, effort: int) -> tuple[int, int]:
    """The level on which a search ends, and its effort.

    The cheapest search ends a level early in a large frame, with more passes. That is quicker, and
    no less accurate.
    """
    cheapest = (block, effort) == (2 * COARSE_BLOCK, 1)
    return (1, 2) if cheapest and max(height, width) > LARGE else (0, effort)


def sweeps(effort: int, level: int, levels: int) -> tuple[Sweep, ...]:
    """The passes to make on `level` (0 is the finest) of a pyramid of `levels`."""
    usual = _SWEEPS[effort][min(level, 2)]
    return (_OPENINGS[effort], *usual) if level == levels - 1 else usual


def smoothness_on(level: int, smoothness: int) -> int:
    """Above the finest level it is halved, which lets limbs part from the body before the end."""
    return (smoothness + 1) // 2 if level == 1 else smoothness


def level_sizes(height: int, width: int) -> list[tuple[int, int]]:
    """The size of each pyramid level, finest first."""
    sizes = [(height, width)]
    while max(height, width) > TOP_SIZE:
        height, width = (height + 1) // 2, (width + 1) // 2
        sizes.append((height, width))
    return sizes
