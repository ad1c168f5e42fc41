"""The steps of the `fast` and `quality` methods."""

from torchfruc.ops.pyramid.search import pyramid_search  # a release has had it at this path

__all__ = ["pyramid_search"]
