"""Fixed-point units.

All that decides a vector or a sample position is integer arithmetic, so the back ends agree
exactly. The pyramid method searches in quarter pixels, samples in `PHASES` steps a pixel, and
counts time in `TICKS` steps a pair.
"""

PHASES = 32
TICK_BITS = 12
TICKS = 1 << TICK_BITS
FARTHEST = 1 << 15  # pixels; vectors are clamped to this, which is outside any frame
NUDGE = 2**-20  # added to t before truncating t * v, so that two thirds of 6 is 4 and not 3
