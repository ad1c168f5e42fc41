"""Numba twins of the hot ops, for CPU tensors. Only `torchfruc.ops` calls them."""
