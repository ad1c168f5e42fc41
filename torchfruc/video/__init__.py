"""Video files in and out, on PyAV. Needs the ``video`` extra."""

from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from torchfruc.video.clips.reader import read_clip

__all__ = ["VideoError", "VideoWarning", "read_clip"]


def __getattr__(name: str) -> Any:
    if name == "read_clip":  # on first use, so that the command line does not wait for torch
        from torchfruc.video.clips.reader import read_clip

        return read_clip
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
