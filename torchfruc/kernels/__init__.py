"""Faster twins of the ops, one folder for each back end. Only `ops.backend` loads them."""
