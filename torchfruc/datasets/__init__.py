"""Datasets of clips: from video files, or a user's own with a transform added."""

from torchfruc.datasets.clips import VideoClipDataset
from torchfruc.datasets.files import IndexedFile, _Times  # noqa: F401
from torchfruc.datasets.transformed import TransformedDataset, TransformedIterable

_File = IndexedFile  # older pickles name it and `_Times` here

__all__ = ["TransformedDataset", "TransformedIterable", "VideoClipDataset"]
