"""The steps of the `fast` and `quality` methods."""
