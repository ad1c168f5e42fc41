"""Numba twins of the ops, each at the same path as its specification."""
