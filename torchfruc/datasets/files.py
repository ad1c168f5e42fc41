"""A file of a `VideoClipDataset`, with the index of its frames."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchfruc import _migrations

if TYPE_CHECKING:
    from torchfruc.video.clips.index import FrameIndex
    from torchfruc.video.clips.sources import FileState

__getattr__ = _migrations.former_names(__name__)


@dataclass
class IndexedFile:
    """A source and its index, which holds for as long as the source is in that `state`."""

    path: Path
    state: "FileState | None" = None
    index: "FrameIndex | None" = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _migrations.upgrade_indexed_file(self)

    def current_index(self) -> "FrameIndex":
        """Return the index. It is made anew if the file has been written to, or is a copy."""
        from torchfruc.video.clips.sources import FileState, check_source, full_index

        path = str(self.path)
        check_source(path)
        state = FileState.of(path)
        if self.index is None or state != self.state:
            self.index = full_index(path)
            self.state = state
        return self.index

    def is_deep(self) -> bool:
        """Return whether its frames have more than 8 bits. Raise if they cannot become RGB."""
        from torchfruc.video import VideoError
        from torchfruc.video.clips.rgb import read_rgb

        index = self.current_index()
        try:
            frames = read_rgb(str(self.path), index, [0], size=None, dtype=None)
        except VideoError:  # damage at the start need not cost the whole file
            frames = read_rgb(str(self.path), index, [len(index) - 1], size=None, dtype=None)
        return frames.itemsize > 1
