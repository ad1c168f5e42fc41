"""The steps of the `fast` and `quality` methods, in the order in which they run.

Once for each pair:

- `guide` reduces the frames to the 8-bit pictures on which all decisions are made.
- `scene` finds black bars and changes of lighting, and later overlays and small objects.
- `search` finds the forward and the backward motion field, coarse to fine.
- `neighbours` and `acceleration` add what the previous and the next pair show.

Once for each new frame:

- `trajectories` and `foreground` choose a path through each block of the new frame.
- `obmc` renders the frame along those paths.

Everything that decides a vector or a mask is integer arithmetic, so that all back ends agree
exactly. `torchfruc._tuning.units` defines the fixed-point units.
"""
