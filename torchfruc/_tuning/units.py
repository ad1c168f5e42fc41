"""Fixed-point units.

Everything that decides a vector or a sample position is integer arithmetic, so the back ends agree
exactly. The pyramid method searches in quarter pixels, samples in phases, and counts time in ticks.
"""

# Sub-pixel positions in one pixel at which a frame can be sampled. Each has its own filter taps.
PHASES = 32

# Ticks from frame0 to frame1. It is a power of two, so that dividing by it is a shift.
TICK_BITS = 12
TICKS = 1 << TICK_BITS

# Pixels. Vectors are clamped to this, which is outside the largest frame that is allowed.
FARTHEST = 1 << 15

# Added to t before t * v is truncated, so that a t rounded down still gives 2/3 * 6 = 4, and not 3.
NUDGE = 2**-20

# A pixel of this magnitude or more counts as infinite when a range is measured. That keeps the
# range from overflowing float32, and leaves out netCDF's fill value, 9.97e36.
HUGE = 2.0**122
