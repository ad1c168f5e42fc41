"""What a pair shows besides plain motion. Levels are those of 8-bit luma."""

from torchfruc._tuning.search import LARGE

# Bars

BAR_SPREAD = 8  # a pixel further than this from the outermost corner is not of the bar's colour
BUSY_PART = 4  # a line with one such pixel in so many is picture; a logo may have fewer
BAR_CHANGE = 24  # no pixel of a bar changes by more; lossy coding rings beside the picture


def widest_bar(side: int) -> int:
    """How many lines a bar may have. Upright video in a wide frame needs a little over a third."""
    return 3 * side // 8


# Light, measured on thumbnails. Gains are in 256ths, and offsets in sixteenths of a level.

THUMBNAIL = 64  # most cells a side
LIGHT_REACH = 6  # cells that a window of 8x8 cells may move: the pyramid search's own reach
LIGHT_LENGTH_COST = 3  # for each of those, so that a flat window stays where it is
UNIT_GAIN = 256
MAX_GAIN = 1024  # more gain than this would only match noise
LEAST_CONTRAST = 8  # added to a frame's contrast, so that a blank one has a gain
SAME_CONTRAST = 25  # contrasts that differ by under one part in this many of their sum are equal
FAIR_MATCH = 256  # the SAD at which a window's trust halves
FULL_TRUST = 64  # in a window that matches exactly; the least is 1
GLOBAL_TRUST = 256  # in the whole picture's change, beside that of the cells around
LIGHT_BLUR = 7  # cells a side over which the change is averaged
# The matched light is kept if it lowers the mean difference along the motion by a level. A cell's
# difference is capped, so that a large mover cannot outvote the rest of the picture.
LEAST_RELIEF = 16
MOST_DIFFERENCE = 128


def light_cell(height: int, width: int) -> int:
    """Return the logarithm of a thumbnail cell's side, in pixels."""
    bits = ((max(height, width) - 1) // THUMBNAIL).bit_length()
    # Cells of two pixels are no more accurate than those of four, and take four times as long.
    return 2 if bits == 1 else bits


# The background's motion: a median of 5x5 vectors for each tile. Sizes are in reduced pixels.

TILE = 16
TILE_SPREAD = 12


def reduction(height: int, width: int) -> int:
    """The side of a reduced pixel."""
    return 4 if max(height, width) > LARGE else 2


# Small objects. `ops/pyramid/scene/objects.py` explains the terms. Sizes are in reduced pixels.

SMALLEST_FRAME = 16  # pixels a side; a smaller frame has no background
SEED = 8  # the side of a seed's window, and the spacing of the seeds
OBJECT_REACH = 32  # the search tries -32 to 31 each way; the kernel holds a row in one vector
FAINTEST_RESIDUAL = 12  # a difference in levels, just above noise
STRONGEST_RESIDUAL = 127  # so that two fit a byte
LEAST_MARKED = 4  # pixels with a residual that a seed needs in its cell
LEAST_SEED = 175  # the sum of residuals that it needs in its window
ERROR_WEIGHT = 3  # a vector explains a pixel whose ends differ by under a third of its contrast

LOST_PART = 2  # a seed gets a wide search if its block's vector leaves one part in so many
FAR_END_PART = 4  # that search tries places that have one part in so many of the seed's residuals
# A vector's cost there rises by its length, up to a cap, times the residuals over a power of two.
LONGEST_COSTED = 1024
LENGTH_COST_BITS = 6

# A seed's score is the percentage of its residuals that both ends share, less the percentage that
# its vector leaves unexplained, less a point for each so many pixels of speed.
SPEED_PER_POINT = 4
OBJECT_SCORE = 20  # the least score of an object
MOST_UNEXPLAINED = 30  # percent
SLOWEST_OBJECT = 8  # pixels against its background; the fields follow slower ones

RIVALS = ((0, 0), (-4, 0), (4, 0), (0, -4), (0, 4))  # where the fields are read, from each end
RIVAL_DISTANCE = 6  # pixels by which a vector must differ from the seed's to be a rival
BEATS_RIVALS = 80  # the least sum of the score and the percentage that the best rival leaves
# The best rival must also leave this many times what the seed's vector does. One of a row of poles
# or letters matches the next almost as well as itself, and must not jump to it.
RIVAL_RATIO = 3

MASK_REACH = 7  # from a seed to the blocks whose pixels may be its object's
PATH_REACH = 3  # from a seed to the blocks that take its path
MASK_MARGIN = 12  # by which a pixel's contrast must exceed its weighted error, which is above noise
MASK_VOTES = 4  # such pixels among 3x3, so that specks drop out and pinholes close


def searched_seeds(seeds: int) -> int:
    """For how many of a frame's seeds there is a wide search. It bounds the cost of a busy one."""
    return min(seeds // 8 + 8, seeds)
