"""Short clips from anywhere in a video, at the cost of decoding only the frames that they need.

`reader` puts the steps together:

1. `sources` finds the quickest `index.FrameIndex` that suits a file. It tells when each frame is
   shown, and decodes frames by their number.
2. `interpolation` works out which frames the wanted times need.
3. `rgb` scales and converts those frames, and no others.
4. `interpolation` makes the frames in between.
"""
