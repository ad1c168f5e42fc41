"""Static pixels, judged in cells of 8x8."""

STATIC_TOLERANCE = 1  # a pixel that changes by no more than this is unchanged
MOVING_PIXELS = 16  # changed pixels that give a cell a vote on the dominant motion
FASTEST_PAN = 512  # pixels a frame
UNEXPLAINED = 8  # a difference along the motion above this speaks against it
WITNESSES = 6  # such pixels, in a cell and the eight around it, that make it an overlay
