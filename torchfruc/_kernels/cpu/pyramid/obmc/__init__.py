"""Twins of `ops.pyramid.obmc`. Start with `painting`, which has the loop over the tiles."""
