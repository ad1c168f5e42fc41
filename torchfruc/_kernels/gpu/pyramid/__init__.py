"""Twins of `ops.pyramid`."""
