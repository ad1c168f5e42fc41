"""Turning the clips and frames that users pass into tensors in one layout, and back."""
