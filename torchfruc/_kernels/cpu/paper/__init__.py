"""Twins of `ops.paper`."""
