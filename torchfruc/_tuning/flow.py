"""Dense flow, occlusions and motion blur."""

MATCH_WINDOW = 3  # pixels a side that choose a vector; more would blur an object's outline
OWN_BLOCK_LEAD = 2.0  # levels by which another block's vector must fit better, or noise would pick

# A pixel is occluded if its round trip misses by more than this many pixels, plus this share of the
# two vectors' lengths. The first covers whole-pixel vectors, and the second zooms and turns.
ROUND_TRIP, ROUND_TRIP_SHARE = 1.0, 0.1

# Samples of an exposure lie a pixel of motion apart, so that they leave no ghosts. Their number in
# one source interval is kept in this range: the least covers what the search misses, and motion
# beyond the most is too blurred to show its steps.
SAMPLES_PER_INTERVAL = 8, 128
