"""Constants for occlusion masks (`ops.flow`) and for motion blur (`rate.blur`)."""

# The side in pixels of the window by which a pixel chooses among the vectors of nearby blocks. A
# larger one would blur the outlines of objects.
MATCH_WINDOW = 3
# Levels by which another block's vector must match better than the pixel's own block's. Without
# this lead, noise would decide.
OWN_BLOCK_LEAD = 2.0

# A pixel is occluded if the forward and the backward flow fail to cancel by more than the sum of:
ROUND_TRIP = 1.0  # pixels, which allows for whole-pixel vectors
ROUND_TRIP_SHARE = 0.1  # this share of both vectors' lengths, which allows for zoom and rotation

# The fewest and the most frames that motion blur averages for one source interval. Within this
# range they lie one pixel of motion apart, so that they leave no ghosts. The minimum covers motion
# that the search misses. Motion beyond the maximum is too blurred to show its steps.
SAMPLES_PER_INTERVAL = 8, 128
