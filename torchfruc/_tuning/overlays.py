"""Overlays and changed text. Levels are those of 8-bit luma, and a ramp is (none, full)."""

CELL = 8  # side of the squares in which evidence is counted; one is a vector of 64 bytes
DETAIL = 2  # a pixel's detail is against those this far away, which spans a stroke of small text

# Overlays. A pixel's drift is its change in the pair, or in its steadier neighbour if that is more.

CODING_NOISE = 20  # no pixel of an overlay drifts more
# A witness has this much detail in both frames, since a flat sky stays equal as it moves. The
# motion nearby must miss it by as much.
STANDS_OUT, PER_DRIFT = 8, 2
WITNESSES = 6, 14  # the ramp for those in 3x3 cells; a few arise by chance in any texture
TOLERANCE_BITS = 2  # near them, a pixel may drift by this shift of its detail plus its miss

# Changed text.

HELD = 12  # a pixel that changes no more in the neighbouring pair stands still, coding noise aside
REPLACED = 24  # and one that changes more than this in the pair itself is replaced
SHARP = 24  # only detail above this counts: text has it, and most of what a camera sees does not
LOST_SHARE = 24  # 256ths of all change that lost detail must exceed; occlusions make up less
LOST = 1024, 2048  # the ramp for that excess in a window: about one small letter
TEXT_REACH = 4  # cells from that window's centre to its edge, and from text to the fade's edge
