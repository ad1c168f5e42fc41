"""Constants of the 8-bit pictures that the pyramid method and the cut detector work on."""

# From any unit to levels. `ops/levels.py` explains slopes and the typical value.

FENCE = 2  # a value is an outlier if it lies this many times the slopes' range beyond them
HEADROOM = 1 / 8  # of that range, kept free so that outliers still stand out
OFF_LEVEL = 1 / 8  # a float this far from a multiple of 1/255, in levels, did not come from uint8
HALF_LEVEL = 1 / 512  # floats that span less are a faint signal, even if they lie on one level
LEAST_SPAN = 1e-30  # a range counts as this at least, so that its gain is finite
# If the highest value is over this many times the typical one, the scale is logarithmic. A linear
# one would leave most of the picture on a few levels.
HDR_RANGE = 64
KNEE = 1 / 16  # of the typical value; below that, the logarithm turns into a straight line
LOWEST_KNEE = 2**-20  # of the highest value, so that a blob's endless tail does not take the levels
MANTISSA_BITS = 23  # of float32; the bits above them are the exponent


def survey_step(height: int, width: int) -> int:
    """Return the spacing of the rows that are surveyed."""
    return min(max(min(height, width) // 32, 1), 8)


# Mixing colour and alpha into luma. A *tint* is a mix of U and V, and a *backdrop* is a weight of
# the transparency.

RUN = 16  # pixels of a row whose changes are summed
COLOUR_NOISE = 8 * RUN  # the change of colour or alpha in a run that luma need not show
# A mix is used only if it reveals this much change, in levels times pixels...
LEAST_HIDDEN = 1 << 9
# ...and one part in this many of the change that luma shows. In camera footage a tint reveals one
# part in fifty at most, and only disturbs the search.
HIDDEN_SHARE = 8
BUSY_PART = 4  # alpha that changes with the picture in over one run in this is data, not an outline
TINTS = ((0, 0), (0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1))
BACKDROPS = (0, 1, -1)
INVISIBLE = 2**-18  # less alpha than this gives no colour to divide out
