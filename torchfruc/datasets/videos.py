"""A dataset that draws its clips from video files, each at a speed of its own."""

import itertools
import math
import os
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import torch
from torch.utils.data import Dataset

from torchfruc._utils.limits import MAX_FACTOR, check_integer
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
from torchfruc.rate.timeline import Number, as_fps, as_fraction

if TYPE_CHECKING:
    from torchfruc.video.clips.index import FrameIndex
    from torchfruc.video.clips.reader import ClipReader, Decoded


class VideoDataset(Dataset[Any]):
    """Clips of video files at any speed, as for action recognition. Needs the `video` extra.

    A sample is an RGB `tv_tensors.Video` shaped (T, 3, H, W) or, with `labels`, `(video, label)`.
    Making the dataset opens no file. A read chooses the clip's times first, and then decodes only
    the frames that they need, as `video.read_clip` does. A video that is too short for the speed
    plays slower.

    Args:
        sources: Video files, or folders of numbered images.
        num_frames: The length of a clip.
        labels: One for each source.
        fps: The frame rate of a clip at speed 1. By default it is each file's own.
        speed: A number, or `(lowest, highest)`. At speed 4, a clip's frames are four frames apart.
            At 0.5, every other one is interpolated.
        size: The shorter side or `(height, width)`, as in `video.read_clip`.
        sampling: With `"random"`, each read draws a start and a speed from torch's generator. The
            speed is log-uniform, so half is as likely as double. With `"uniform"`, a video's clips
            are spread from its start to its end, at the geometric mean of the speeds, and are the
            same at every read. A single one lies in the middle.
        clips_per_video: How many samples each source has. They follow each other, so sample `i` is
            from source `i // clips_per_video`.
        source_transform: Gets the frames that were read, before any are interpolated. It must keep
            their number and order. A crop here saves time.
        transform: Applied to each whole sample.
        method: How frames are made between a file's own. `"nearest"` makes none.
        dtype: `torch.uint8`, `torch.uint16`, or a floating-point dtype for values in [0, 1].
        on_error: With `"skip"`, a clip of the next source, with that source's label, stands in for
            one that cannot be read. Each process warns once about each such file.

    Attributes:
        sources: The absolute paths of the sources.
        classes: The name of each label, if the dataset is `from_folders`.
        skipped: The sources that were found damaged in this process.

    Example::

        dataset = VideoDataset(
            paths, 16, labels=labels, speed=(2, 8), size=128, source_transform=v2.RandomCrop(112)
        )
        video, label = dataset[0]  # (16, 3, 112, 112)
    """

    def __init__(
        self,
        sources: VideoPath | Iterable[VideoPath],
        num_frames: int,
        *,
        labels: Iterable[Any] | None = None,
        fps: Number | None = None,
        speed: Number | Sequence[Number] = 1,
        size: int | Sequence[int] | None = None,
        sampling: str = "random",
        clips_per_video: int = 1,
        source_transform: Transform | None = None,
        transform: Transform | None = None,
        method: Method = "quality",
        dtype: torch.dtype = torch.uint8,
        on_error: str = "raise",
    ) -> None:
        from torchfruc.video.clips.rgb import check_dtype

        if sampling not in ("random", "uniform"):
            raise ValueError(f"sampling must be random or uniform, got {sampling!r}.")
        self.sources = as_paths(sources)
        self.num_frames = check_integer("num_frames", num_frames, 1, MAX_COUNT)
        self.labels = as_labels(labels, len(self.sources))
        self.fps = None if fps is None else as_fps(fps)
        self.speed = _as_speeds(speed)
        self.size = size
        self.sampling = sampling
        self.clips_per_video = check_integer("clips_per_video", clips_per_video, 1, MAX_COUNT)
        self.source_transform = source_transform
        self.transform = None if transform is None else check_transform(transform)
        self.method = method
        self.dtype = check_dtype(dtype)
        self.on_error = check_on_error(on_error)
        self.classes: list[str] | None = None
        self.skipped: list[Path] = []
        self._reader()  # checks its options now, and not in a worker

    @classmethod
    def from_folders(cls, root: VideoPath, num_frames: int, **options: Any) -> Self:
        """Make a dataset from a folder for each class, as torchvision's `ImageFolder` does.

        Args:
            root: Holds the classes' folders. Each has videos or folders of numbered images, at any
                depth. Hidden files and other kinds of file are passed over.
            num_frames: The length of a clip.
            options: Any of the dataset's other arguments but `labels`.

        Returns:
            A dataset whose labels are indexes into its `classes`, the folders' sorted names.
        """
        if "labels" in options:
            raise TypeError("from_folders takes its labels from the folders; leave out labels=.")
        videos = _videos_by_class(Path(root))
        labels = [label for label, paths in enumerate(videos.values()) for _ in paths]
        dataset = cls(itertools.chain(*videos.values()), num_frames, labels=labels, **options)
        dataset.classes = list(videos)
        return dataset

    def __len__(self) -> int:
        return len(self.sources) * self.clips_per_video

    def __getitem__(self, index: int) -> Any:
        source, nth = divmod(check_index(index, len(self)), self.clips_per_video)
        decode = partial(self._decode, nth=nth)
        if self.on_error == "raise":
            decoded = decode(source)
        else:
            in_turn = itertools.chain([source], others_in_turn(source, len(self.sources)))
            candidates = ((self.sources[number], number) for number in in_turn)
            source, decoded = first_readable(candidates, decode, self.skipped)
        video = self._reader().render(decoded)
        sample = video if self.labels is None else (video, self.labels[source])
        return sample if self.transform is None else self.transform(sample)

    def _reader(self) -> "ClipReader":
        from torchfruc.video.clips.reader import ClipReader

        return ClipReader.checked(self.size, self.source_transform, self.method, self.dtype)

    def _decode(self, source: int, nth: int) -> "Decoded":
        path = self.sources[source]
        if self.sampling == "random":
            draws = torch.rand(2, dtype=torch.float64, device="cpu").tolist()
            choose = partial(self._random_positions, path, *draws)
        else:
            choose = partial(self._uniform_positions, path, nth)
        return self._reader().decode_anew(path, choose)

    def _random_positions(
        self, path: str, speed_draw: float, start_draw: float, index: "FrameIndex"
    ) -> list[float]:
        """Return a clip's times, as in `FrameIndex.positions`, for two draws from [0, 1)."""
        lowest, highest = (self._step(path, index, speed) for speed in self.speed)
        step = lowest * (highest / lowest) ** speed_draw if lowest else 0
        start = math.floor(start_draw * (self._latest_start(index, step) + 1))
        return [start + k * step for k in range(self.num_frames)]

    def _uniform_positions(self, path: str, nth: int, index: "FrameIndex") -> list[float]:
        step = self._step(path, index, math.sqrt(self.speed[0] * self.speed[1]))
        share = nth / (self.clips_per_video - 1) if self.clips_per_video > 1 else 0.5
        start = round(share * self._latest_start(index, step))
        return [start + k * step for k in range(self.num_frames)]

    def _step(self, path: str, index: "FrameIndex", speed: float) -> float:
        """Return how far apart a clip's frames are at a speed, or at the highest one that fits."""
        longest = index.positions[-1] / max(self.num_frames - 1, 1)
        return min(speed * float(index.step_at(path, self.fps)), longest)

    def _latest_start(self, index: "FrameIndex", step: float) -> int:
        """A clip starts on a whole frame, so that at a whole speed nothing is interpolated."""
        return index.count_at(1, margin=step * (self.num_frames - 1)) - 1


def _as_speeds(speed: Any) -> tuple[float, float]:
    """Return the lowest and the highest speed."""
    given = speed.tolist() if hasattr(speed, "tolist") else speed
    is_range = isinstance(given, Sequence) and not isinstance(given, str)
    ends = [float(as_fraction(end, "speed")) for end in (given if is_range else (given, given))]
    if len(ends) != 2 or not 0 < ends[0] <= ends[1] <= MAX_FACTOR:
        raise ValueError(
            f"speed must be a number or (lowest, highest), above 0 and at most {MAX_FACTOR}; "
            f"got {speed!r}."
        )
    return ends[0], ends[1]


def _videos_by_class(root: Path) -> dict[str, list[Path]]:
    from torchfruc.video.tree import find_videos

    names = sorted(entry.name for entry in os.scandir(root) if entry.is_dir())
    # Unpacking a ZIP file that macOS made leaves a folder of its hidden files.
    videos: dict[str, list[Path]] = {
        name: [] for name in names if not name.startswith(".") and name != "__MACOSX"
    }
    for video in find_videos(root):
        folder, *inside = video.relative_to(root).parts
        if not inside:
            raise ValueError(
                f"{video} is in no class's folder. Arrange the videos as root/class/video, or pass "
                "them and their labels to VideoDataset itself."
            )
        videos[folder].append(video)
    if not videos:
        raise FileNotFoundError(f"{root} has no folders. It needs one for each class.")
    if empty := [name for name, paths in videos.items() if not paths]:
        raise FileNotFoundError(
            f"{root}: found no video of the classes {', '.join(empty)}. Move away any folder that "
            "is not a class."
        )
    return videos
