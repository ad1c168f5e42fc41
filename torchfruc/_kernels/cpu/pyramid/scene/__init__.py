"""Twins of `ops.pyramid.scene`."""
