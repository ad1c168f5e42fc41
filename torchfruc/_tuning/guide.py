"""The 8-bit pictures that the pyramid method and the cut detector work on."""

FENCE = 2  # a value this many ranges beyond those found on slopes is an outlier
HEADROOM = 1 / 8  # of that range, kept free so that outliers still stand out
OFF_LEVEL = 1 / 8  # a float this far from a multiple of 1/255, in levels, did not come from uint8
HALF_LEVEL = 1 / 512  # floats that span less are a faint signal, even if they lie on one level
LEAST_SPAN = 1e-30  # a range is taken to be this at least, so that its gain is finite

RUN = 16  # pixels of a row whose changes are summed
COLOUR_NOISE = 8 * RUN  # change of colour or alpha in a run that may go unseen
# A tint must reveal this much change, in levels times pixels, and one part in so many of what luma
# shows. In camera footage it reveals one part in fifty at most, and only disturbs the search.
LEAST_HIDDEN, HIDDEN_SHARE = 1 << 9, 8
BUSY_PART = 4  # alpha that changes with the picture in over one run in this is data, not an outline
TINTS = ((0, 0), (0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1))  # of U, V
BACKDROPS = (0, 1, -1)  # weights of half the transparency
INVISIBLE = 2**-18  # less alpha than this gives no colour to divide out


def survey_step(height: int, width: int) -> int:
    """Every how many rows a frame is looked at."""
    return min(max(min(height, width) // 32, 1), 8)
