"""Constants for overlays and changed text. `ops.pyramid.scene.overlays` explains the terms.

A *ramp* is the evidence at which a cross-fade begins, and the evidence at which it is complete.
"""

# The side in pixels of the cells in which evidence is summed. A cell fills one 64-byte SIMD vector.
CELL = 8
# A pixel's detail is its difference from those this many pixels away, which spans a stroke of small
# text.
DETAIL = 2

# Overlays. A pixel's drift is its change in the pair, or in the steadier neighbour if that is more.

# Levels. Lossy coding makes no pixel of an overlay drift more than this.
CODING_NOISE = 20
# A witness needs more than STANDS_OUT + PER_DRIFT * drift levels of detail in both frames, because
# a flat sky stays equal even as it moves. The error of the motion nearby must be as large.
STANDS_OUT = 8
PER_DRIFT = 2
# The ramp for the number of witnesses in 3x3 cells. A few arise by chance in any texture.
WITNESSES = 6, 14
# Near witnesses, a pixel belongs to the overlay if its drift is at most its detail plus its motion
# error, each shifted right by this many bits.
TOLERANCE_BITS = 2

# Changed text.

# Levels. A pixel that changes no more in a neighbouring pair stands still there, but for noise.
HELD = 12
# Levels. If it then changes by more than this in the pair itself, it has been replaced.
REPLACED = 24
# Levels. Only detail above this counts as lost. Text has it, and most camera footage does not.
SHARP = 24
# The share of a cell's change, in 256ths, that its lost detail must exceed. Occlusions lose less.
LOST_SHARE = 24
# The ramp for that excess, in levels summed over a window. It is about one small letter.
LOST = 1024, 2048
# Cells from the centre of that window to its edge, and from the text to the edge of its cross-fade.
TEXT_REACH = 4
