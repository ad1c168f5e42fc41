"""Constants for scene cut detection. `ops.cuts` explains the terms.

Thumbnails, and the changes between them, are in sixteenths of a level.
"""

# Judging a pair by itself.

# The thumbnails' longer sides, in pixels. The small one follows faster motion, and the large one
# shows more detail.
THUMBNAIL_SIZES = (64, 128)
# The side of a block in a thumbnail's pixels, and also the search range.
THUMBNAIL_BLOCK = 16
# An outer row or column whose values span no more than this, two levels, is part of a bar.
BAR_SPREAD = 2 * 16
# A sketch is scaled until its mean absolute detail is SKETCH_GAIN, and then clamped to plus or
# minus SKETCH_LIMIT, so that a few strong edges cannot decide the score.
SKETCH_GAIN = 64
SKETCH_LIMIT = 48
# A frame with no more mean detail is blank. It is a sixteenth of a level, times the filter's gain.
FLAT_DETAIL = 9 * 49
# If a frame is blank, a mean change of this much, 64 levels, is a cut.
FLAT_JUMP = 64 * 16
# Apart from its brightness, a cut must change by this much on average. Less may be noise.
LEAST_CHANGE = 16
# A fade adds noise, so that threshold rises by half of the change of brightness, taken up to this.
FADE_NOISE = 48
# At equal contrast, the frames of a cut must differ by 1 / REARRANGED_PART of that contrast.
# Unrelated shots differ by about 1.4 times it.
REARRANGED_PART = 2

# Comparing a suspect pair with its neighbours. It is a cut if its change is more than so many
# halves of theirs:

OVER_BOTH = 3  # of both neighbours' changes
OVER_LONE = 4  # of the only neighbour's, at either end of a clip
OVER_EITHER = 8  # of either neighbour's
# Whatever its neighbours do, it is a cut if (score - SURE_SCORE) * change > SURE_CHANGE.
SURE_SCORE = 0.7
SURE_CHANGE = 104

# A flash is no cut. It is known by all of these:

FLASH_PURITY = 16  # all but 1 / 16 of the pair's change is a change of brightness
FLASH_DECAY = 8  # a neighbour's brightness changes the other way, by over 1 / 8 as much
FLASH_RETURN = 2  # at least 1 / 2 of that neighbour's change is a change of brightness

# The verdicts on a pair by itself.
NO_CUT, SUSPECT, SURE = range(3)


def thumbnail_cell(height: int, width: int, size: int) -> tuple[int, int]:
    """Return the height and width of the area of a frame that one thumbnail pixel covers."""
    side = (max(height, width) + size - 1) // size
    return min(side, height), min(side, width)
