"""The steps of Naderi and Rahmati's method. Equation and section numbers are their paper's.

The method builds two candidates for the new frame, and fuses them:

- The *bilateral* frame: `search` finds a symmetric vector through each block of the new frame,
  `median` smooths those, and `overlap` renders them.
- The *unilateral* frame: `search` finds a vector for each block of either source, and `projection`
  moves the blocks along them and fills the holes.

`fusion` mixes the two. `triple` is all of the rendering as one op.
"""
