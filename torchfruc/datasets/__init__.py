"""Datasets of clips: from video files, or a user's own with a transform added."""

from torchfruc import _migrations
from torchfruc.datasets.clips import VideoClipDataset
from torchfruc.datasets.transformed import TransformedDataset, TransformedIterable
from torchfruc.datasets.triplets import TripletDataset

__all__ = ["TransformedDataset", "TransformedIterable", "TripletDataset", "VideoClipDataset"]

__getattr__ = _migrations.former_names(__name__)
