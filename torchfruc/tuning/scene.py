"""What a pair shows besides plain motion. Levels are those of 8-bit luma."""

# Bars

BAR_SPREAD = 8  # a pixel further than this from the outermost corner is not of the bar's colour
BAR_CHANGE = 24  # no pixel of a bar changes by more; lossy coding rings beside the picture


def widest_bar(side: int) -> int:
    """How many lines a bar may have. Upright video in a wide frame needs a little over a third."""
    return 3 * side // 8


# Light, measured on thumbnails. Gains are in 256ths, and offsets in sixteenths of a level.

THUMBNAIL = 64  # most cells a side; the kernel holds a row in one vector
LIGHT_REACH = 6  # cells that a window of 8x8 cells may move
LIGHT_LENGTH_COST = 3  # for each of those
UNIT_GAIN, MAX_GAIN = 256, 1024
SAME_CONTRAST = 25  # contrasts that differ by under one part in this many of their sum are equal
CHANGED_SHARE = 12  # the light has changed if there is a net vote for one window in this many
MIXED_SHARE = 5  # or if one in this many differs, either way
FAIR_MATCH = 256  # the SAD at which a window's trust halves, from 64
GLOBAL_TRUST = 256  # in the whole picture's change, beside that of the cells around
LIGHT_BLUR = 7  # cells a side over which the change is averaged


def light_cell(height: int, width: int) -> int:
    """The logarithm of a thumbnail cell's side."""
    return ((max(height, width) - 1) // THUMBNAIL).bit_length()


# The surrounding motion: a median of 5x5 vectors for each tile. Sizes are in reduced pixels.

TILE, TILE_SPREAD = 16, 12


def reduction(height: int, width: int) -> int:
    """The side of a reduced pixel."""
    return 4 if max(height, width) > 1024 else 2


# Overlays, judged in cells of 8x8.

UNEXPLAINED = 8  # a difference along the motion above this speaks for an exactly equal pixel
CODING_NOISE = 20  # no pixel of an overlay changes by more
DOUBT = 24  # a lossy one needs this much, plus three times its change, as the mean of both ways
STANDS_OUT = 32  # and must differ by this much, in both frames, from a pixel two away
WITNESSES = 7  # such pixels, in a cell and the eight around it, that make it an overlay
LEAST_CONTRAST = 40  # a pixel near them may change by a quarter of its contrast above this

# Small objects. Sizes are in reduced pixels, and a mark is a quarter of a difference.

SEED = 8  # side of a seed's window, and the spacing of the seeds
OBJECT_REACH = 32  # the search tries -32 to 31 each way; the kernel holds a row in one vector
FAINTEST_MARK, STRONGEST_MARK = 12, 127  # differences
LEAST_SEED = 175  # marks in a window
OBJECT_SCORE = 20  # percent: marks shared by both ends, less those unexplained, less the speed
MOST_UNEXPLAINED = 30  # percent
BEATS_RIVALS = 80  # the score, plus the percentage that the best other vector nearby leaves
RIVALS = ((0, 0), (-4, 0), (4, 0), (0, -4), (0, 4))  # where those are read, from each end
RIVAL_DISTANCE = 6  # pixels by which a vector must differ to be a rival
SLOWEST_OBJECT = 8  # pixels against its surroundings; the fields follow slower ones
MASK_REACH, PATH_REACH = 7, 3  # from a seed to the blocks that take its vector
MASK_MARGIN = 12  # by which a pixel's contrast must exceed three times its ends' difference
MASK_VOTES = 4  # such pixels among 3x3


def searched_seeds(seeds: int) -> int:
    """For how many of a frame's seeds there is a wide search. It bounds the cost of a busy one."""
    return min(seeds // 8 + 8, seeds)


# Change that is not motion, judged on four rows of each cell of 16x16.

CHANGE_CELL, CHANGE_ROWS = 16, (2, 6, 10, 14)
RAZOR = 32  # a step between neighbouring differences that is sharper than a camera's
LEAST_RAZOR = 2000  # the excess over that in 5x3 cells, both ways
SPREAD_CAP = 8  # differences count up to this towards the area that they cover
LEAST_DISSOLVE = 180  # that area in the average cell, both ways
