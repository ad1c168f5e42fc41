"""Twins of `ops.pyramid.obmc`. Start with `painting`, which has the kernel."""
