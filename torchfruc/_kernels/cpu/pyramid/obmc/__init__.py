"""Overlapped block motion compensation, a tile at a time: its paths, their weights, its pixels."""
