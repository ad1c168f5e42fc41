"""Scene cuts. Thumbnails hold sixteenths of a luma level."""

THUMBNAIL_SIZES = (64, 128)  # longer sides: the small one follows further, the large sees more
THUMBNAIL_BLOCK = 16  # side of a block, and the search range
BAR_SPREAD = 2 * 16  # an outer row or column that varies no more than this is a letterbox bar
SKETCH_GAIN, SKETCH_LIMIT = 64, 48  # the mean detail is scaled to the first, then cut to the second
FLAT_DETAIL = 9 * 49  # less mean detail than this is none: a sixteenth of a level
LEAST_CHANGE = 16  # mean change, less that of the brightness, which noise may make
FADE_NOISE = 48  # half of a change of brightness up to this is put down to noise as well
REARRANGED_PART = 2  # frames of equal contrast differ by one part in this of it; other shots by 1.4
FLAT_JUMP = 64 * 16  # mean change that makes a cut when a frame has no detail to match

# A pair that looks like a cut by itself is one if it changes this much more than its neighbours.
OVER_BOTH, OVER_LONE, OVER_EITHER = 3, 4, 8  # in halves; a pair at a clip's end has a lone one
SURE_SCORE, SURE_CHANGE = 0.7, 104  # or if its score above the first, times its change, is this
FLASH_DECAY = 8  # a flash dies away, or builds up, by at least one part in this a frame
FLASH_PURITY = 16  # all but one part in this of a flash's change is one of brightness
FLASH_RETURN = 2  # and so is one part in this of the change that undoes it

NO_CUT, SUSPECT, SURE = range(3)


def thumbnail_cell(height: int, width: int, size: int) -> tuple[int, int]:
    """The height and width of the area that one pixel of a thumbnail covers."""
    side = (max(height, width) + size - 1) // size
    return min(side, height), min(side, width)
