"""Scene cuts. Thumbnails hold sixteenths of a luma level."""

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
