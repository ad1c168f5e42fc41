"""Video files in and out, on PyAV. Needs the ``video`` extra."""

try:
    import av  # noqa: F401
    import tqdm  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"video files need the 'video' extra ({error.name} is missing): "
        "pip install 'torchfruc[video]'",
        name=error.name,
    ) from None

from torchfruc.video.errors import VideoError, VideoWarning
from torchfruc.video.reading.reader import Picture, VideoReader

__all__ = ["Picture", "VideoError", "VideoReader", "VideoWarning"]
