"""A dataset of all the clips in video files."""

import bisect
import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch.utils.data import Dataset

from torchfruc import _migrations
from torchfruc._utils.limits import check_integer
from torchfruc.datasets.files import IndexedFile
from torchfruc.datasets.sources import (
    MAX_COUNT,
    VideoPath,
    as_labels,
    as_paths,
    check_index,
    check_on_error,
    first_readable,
    others_in_turn,
)
from torchfruc.datasets.transformed import Transform, check_transform
from torchfruc.methods.registry import Method
from torchfruc.rate.timeline import Number, as_fps

if TYPE_CHECKING:
    from torchfruc.video.clips.index import FrameIndex
    from torchfruc.video.clips.reader import ClipReader, Decoded

_NAMED_ERRORS = 5


class _Clip(NamedTuple):
    """Which file a clip is in, and which of that file's clips it is."""

    file: int
    number: int


class VideoClipDataset(Dataset[Any]):
    """Every clip of consecutive frames in some video files. Needs the `video` extra.

    A sample is an RGB `tv_tensors.Video` shaped (T, 3, H, W) or, with `labels`, `(video, label)`.
    Making the dataset counts the frames of every file; pickle it to keep that index. For one random
    clip of each video, use `VideoDataset`, which needs no index.

    Args:
        sources: Video files, or folders of numbered images.
        num_frames: The length of a clip. Frames after a file's last whole clip are not used. A file
            that is shorter than a clip gives one all the same, by playing slower.
        step: Frames from the start of one clip to the next; by default `num_frames`.
        fps: Give every file this frame rate, from its real timestamps, so that all play at one
            speed. `num_frames` and `step` then count frames at this rate.
        size: The shorter side or `(height, width)`, as in `video.read_clip`.
        dtype: `torch.uint8`, `torch.uint16`, or a floating-point dtype for values in [0, 1]. By
            default it is uint16 if every source has more than 8 bits, and else uint8.
        method: How frames are made between a file's own.
        labels: One for each source.
        transform: Applied to each whole sample.
        on_error: With `"skip"`, sources that cannot be read are left out, with one warning. If a
            clip turns out to be damaged later, a clip of the next file stands in for it.

    Attributes:
        skipped: The sources that were left out, and those found damaged in this process.

    Example::

        files = sorted(Path("videos").glob("*.mp4"))
        clips = VideoClipDataset(files, 32, fps=30, size=128)
    """

    def __init__(
        self,
        sources: VideoPath | Iterable[VideoPath],
        num_frames: int,
        *,
        step: int | None = None,
        fps: Number | None = None,
        size: int | Sequence[int] | None = None,
        dtype: torch.dtype | None = None,
        method: Method = "quality",
        labels: Iterable[Any] | None = None,
        transform: Transform | None = None,
        on_error: str = "raise",
    ) -> None:
        paths = as_paths(sources)
        self.num_frames = check_integer("num_frames", num_frames, 1, MAX_COUNT)
        self.step = check_integer("step", num_frames if step is None else step, 1, MAX_COUNT)
        self.fps = None if fps is None else as_fps(fps)
        self.size = size
        self.dtype = dtype
        self.method = method
        self.labels = as_labels(labels, len(paths))
        self.transform = None if transform is None else check_transform(transform)
        self.on_error = check_on_error(on_error)
        self.skipped: list[Path] = []
        self._reader()  # checks its options before the long scan

        self._files, all_deep = self._scan(paths)
        if dtype is None:
            self.dtype = torch.uint16 if all_deep else torch.uint8
        lengths = [self._length(file, file.current_index()) for file in self._files]
        if max(lengths) < self.num_frames:
            raise ValueError(
                f"No source has {self.num_frames} frames; the longest has {max(lengths)}. Lower "
                "num_frames, or use VideoDataset, which slows any video down to fit."
            )
        # The index of each file's first clip, and then the number of all.
        self._firsts = [0, *itertools.accumulate(map(self._clip_count, lengths))]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _migrations.upgrade_clip_dataset(self)

    def __len__(self) -> int:
        return self._firsts[-1]

    def __getitem__(self, index: int) -> Any:
        clip, decoded = self._decode_or_replace(self._find(index))
        video = self._reader().render(decoded)
        sample = video if self.labels is None else (video, self.labels[clip.file])
        return sample if self.transform is None else self.transform(sample)

    def locate(self, index: int) -> tuple[Path, int]:
        """Tell where a sample comes from.

        With `on_error="skip"` this decodes the clip, to see whether another stands in for it.

        Args:
            index: That of the sample.

        Returns:
            The file, and the number of the clip's first frame there. With `fps`, that is the last
            of the file's own frames that is no later than the clip.
        """
        clip = self._find(index)
        if self.on_error == "skip":
            clip, _ = self._decode_or_replace(clip)
        path = self._files[clip.file].path
        if self.fps is None:
            return path, clip.number * self.step
        frame_index = self._checked_index(clip.file)
        return path, frame_index.frame_at(self._positions(clip, frame_index)[0])

    def _reader(self) -> "ClipReader":
        from torchfruc.video.clips.reader import ClipReader

        return ClipReader.checked(self.size, None, self.method, self.dtype)

    def _scan(self, paths: list[str]) -> tuple[list[IndexedFile], bool]:
        """Return the files that can be read, and whether all are deep. Keep only their labels."""
        from torchfruc.video import VideoError, VideoWarning

        files: dict[int, IndexedFile] = {}
        errors = []
        all_deep = True
        for number, path in enumerate(paths):
            file = IndexedFile(Path(path))
            try:
                file.current_index().step_at(path, self.fps)  # refuses a source with no rate
                all_deep &= file.is_deep()
                files[number] = file
            except (VideoError, OSError) as error:
                if self.on_error == "raise":
                    raise
                self.skipped.append(file.path)
                errors.append(str(error))

        reasons = "; ".join(errors[:_NAMED_ERRORS]) + "; ..." * (len(errors) > _NAMED_ERRORS)
        if not files:
            raise VideoError(f"no source can be read: {reasons}")
        if errors:
            message = f"{len(errors)} of {len(paths)} sources are left out, and listed in .skipped"
            warnings.warn(f"{message}: {reasons}", VideoWarning, stacklevel=3)
        if self.labels is not None:
            self.labels = [self.labels[number] for number in files]
        return list(files.values()), all_deep

    def _length(self, file: IndexedFile, frame_index: "FrameIndex") -> int:
        """Return how many frames a file has at the dataset's rate."""
        if self.fps is None:
            return len(frame_index)
        return frame_index.count_at(frame_index.step_at(str(file.path), self.fps))

    def _clip_count(self, length: int) -> int:
        return max(length - self.num_frames, 0) // self.step + 1

    def _find(self, index: int) -> _Clip:
        index = check_index(index, len(self))
        file = bisect.bisect_right(self._firsts, index) - 1
        return _Clip(file, index - self._firsts[file])

    def _decode_or_replace(self, clip: _Clip) -> tuple[_Clip, "Decoded"]:
        if self.on_error == "raise":
            return clip, self._decode(clip)
        clips = itertools.chain([clip], self._stand_ins(clip))
        candidates = ((self._files[each.file].path, each) for each in clips)
        return first_readable(candidates, self._decode, self.skipped)

    def _stand_ins(self, damaged: _Clip) -> Iterator[_Clip]:
        """Yield the first clip of each other file, and then the other clips of its own."""
        for file in others_in_turn(damaged.file, len(self._files)):
            if self._clips_in(file):
                yield _Clip(file, 0)
        for number in others_in_turn(damaged.number, self._clips_in(damaged.file)):
            yield _Clip(damaged.file, number)

    def _clips_in(self, file: int) -> int:
        return self._firsts[file + 1] - self._firsts[file]

    def _decode(self, clip: _Clip) -> "Decoded":
        frame_index = self._checked_index(clip.file)
        path = str(self._files[clip.file].path)
        positions = self._positions(clip, frame_index)
        # With its neighbours, a frame is the one that `upconvert` makes of the whole file.
        return self._reader().decode(path, frame_index, positions, with_neighbours=True)

    def _checked_index(self, number: int) -> "FrameIndex":
        """Return a file's index, if the file still has the clips that were counted."""
        from torchfruc.video import VideoError

        file = self._files[number]
        frame_index = file.current_index()
        count = self._clip_count(self._length(file, frame_index))
        if count != self._clips_in(number):
            raise VideoError(
                f"{file.path}: it has changed since the dataset was made, and now has {count} "
                f"clips in place of {self._clips_in(number)}; make the dataset again"
            )
        return frame_index

    def _positions(self, clip: _Clip, frame_index: "FrameIndex") -> Sequence[float]:
        """Return the times of a clip's frames, as in `FrameIndex.positions`."""
        file = self._files[clip.file]
        start = clip.number * self.step
        numbers = range(start, start + self.num_frames)
        if self._length(file, frame_index) < self.num_frames:
            return [frame_index.positions[-1] * n / (self.num_frames - 1) for n in numbers]
        if self.fps is None:
            return [frame_index.positions[n] for n in numbers]
        step = frame_index.step_at(str(file.path), self.fps)
        return [float(n * step) for n in numbers]
