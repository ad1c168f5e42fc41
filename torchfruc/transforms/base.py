"""What all transforms share: their options, their random draws, and the way through a sample."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import get_worker_info
from torchvision.transforms import v2

from torchfruc import _migrations
from torchfruc._inputs.containers import FrameStack, open_clip, states_alpha
from torchfruc._inputs.layouts import channel_dim
from torchfruc.methods.memory import check_memory
from torchfruc.methods.registry import Method, get_method
from torchfruc.ops.checks import refuse_mask
from torchfruc.rate.batches import SceneCuts, as_detector
from torchfruc.rate.schedule import Cuts
from torchfruc.rate.settings import Settings, check_settings
from torchfruc.transforms.entries import Entry
from torchfruc.transforms.keys import Keys, Roles, check_keys, named_roles
from torchfruc.transforms.kinds import is_list_of_frames
from torchfruc.transforms.roles import find_clips, implied_roles, unnamed_entries
from torchfruc.transforms.rows import apply_by_row, count_rows

Draw = list[float]  # the random numbers for one clip, each from 0 up to 1


class Clip(NamedTuple):
    """An entry of a sample, and its (..., T, C, H, W) frames, which are read only on demand."""

    entry: Entry
    frames: FrameStack


class ClipTransform(v2.Transform):
    """Changes the clips of a sample, and whatever must stay in step with them."""

    _changes_time = True  # if not, other entries stay in step by staying as they are
    _numbers_per_draw = 0

    def __init__(
        self,
        *,
        keys: Keys | None,
        method: Method,
        layout: str | None,
        scene_cuts: SceneCuts,
        max_memory: int,
        same_on_batch: bool = True,
        loop: bool = False,
        alpha: bool = False,
        replace_repeats: bool = False,
    ) -> None:
        super().__init__()
        channel_dim(layout)  # refuses an unknown layout now, and not in a worker
        self.keys = check_keys(keys)
        self.method = get_method(method)
        self.layout = layout
        self.detector = as_detector(scene_cuts)
        self.max_memory = check_memory(max_memory)
        self.same_on_batch = same_on_batch
        self.loop = loop
        self.alpha = alpha
        self.replace_repeats = replace_repeats

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _migrations.upgrade_transform(self)

    def forward(self, *inputs: Any) -> Any:
        """Transform a sample, which is either one container or several arguments.

        Returns:
            A sample of the same structure. Entries that do not change are the same objects.
        """
        # The inherited method takes the first plain tensor for the picture, even if it is a label,
        # and cannot change the length of a list.
        sample = Entry(inputs[0]) if len(inputs) == 1 else None
        is_lone_entry = sample is not None and (is_list_of_frames(sample.item) or not sample.parts)
        if sample is None or is_lone_entry:
            sample = Entry(inputs)

        if self.keys is None:
            named = dict.fromkeys(find_clips(sample), "clip")
        else:
            named = named_roles(sample, self.keys)
        shared_draw = self._draw() if self.same_on_batch else None
        find_changes = functools.partial(self._find_changes, shared_draw=shared_draw)
        # No gradient can leave a worker, and the collate there refuses tensors that have one.
        with torch.no_grad() if get_worker_info() else contextlib.nullcontext():
            if rows := count_rows(named):
                changes = apply_by_row(sample, named, rows, find_changes)
            else:
                changes = find_changes(sample, named)
        result = sample.rebuilt(changes)
        return result[0] if is_lone_entry else result

    def _apply_to(self, clips: list[Clip], timed: Roles, draws: list[Draw]) -> dict[Entry, Any]:
        """Return the new item of each entry that changes.

        Args:
            clips: The sample's clips, all of one length.
            timed: Its other timed entries, with their roles.
            draws: One for the whole batch, or one for each of its clips.
        """
        raise NotImplementedError

    def _find_changes(
        self, sample: Entry, named: Roles, shared_draw: Draw | None
    ) -> dict[Entry, Any]:
        clips = [self._open(entry) for entry, role in named.items() if role == "clip"]
        if not clips:
            raise ValueError("What keys names as the clip is an empty mapping.")
        frames = clips[0].frames.shape[:-3]
        timed = {entry: role for entry, role in named.items() if role not in ("clip", "static")}
        if self._changes_time:
            for unnamed in unnamed_entries(sample, named):
                implied = implied_roles(unnamed, frames, has_keys=self.keys is not None)
                clips += [self._open(entry) for entry, role in implied.items() if role == "clip"]
                timed.update({entry: role for entry, role in implied.items() if role != "clip"})

        lengths = {clip.frames.shape[-4]: clip.entry.name for clip in clips}
        if len(lengths) > 1:
            raise ValueError(
                f"The clips {' and '.join(lengths.values())} must have the same number of frames, "
                f"got {sorted(lengths)}. Transform them one at a time, and give the others the "
                'role "static" in keys.'
            )
        if shared_draw is not None:
            return self._apply_to(clips, timed, [shared_draw])
        batch_shapes = {tuple(clip.frames.shape[:-4]) for clip in clips}
        if len(batch_shapes) > 1:
            raise ValueError(
                "With same_on_batch=False all clips need one batch shape, got "
                f"{sorted(batch_shapes)}."
            )
        count = max(frames[:-1].numel(), 1)
        return self._apply_to(clips, timed, [self._draw() for _ in range(count)])

    def _open(self, entry: Entry) -> Clip:
        try:
            if not (self._changes_time and getattr(self.method, "copies_frames", False)):
                refuse_mask(entry.item)
            return Clip(entry, open_clip(entry.item, self.layout))
        except (TypeError, ValueError) as error:
            raise entry.blame(error, "cannot be a clip") from error

    def _draw(self) -> Draw:
        return torch.rand(self._numbers_per_draw, dtype=torch.float64, device="cpu").tolist()

    def _settings(self, clip: Clip) -> Settings:
        return check_settings(
            self.method,
            alpha=self.alpha or states_alpha(clip.entry.item),
            scene_cuts=self.detector or False,
            loop=self.loop,
            replace_repeats=self.replace_repeats,
            max_memory=self.max_memory,
        )

    def _in_turn(self, clips: list[Clip]) -> Iterator[tuple[Clip, Cuts | None]]:
        """Yield each clip to be rendered, and again any that missed a cut which another shows.

        Rendering a clip fills in the `Cuts` that come with it.
        """
        if len(clips) == 1 or self.detector is None:
            yield from ((clip, None) for clip in clips)
            return
        cuts = [Cuts(*np.zeros((2, *clip.frames.shape[:-3]), bool)) for clip in clips]
        yield from zip(clips, cuts, strict=True)
        for clip, (known, found) in zip(clips, cuts, strict=True):
            for other in cuts:
                known |= _broadcast_cuts(other.found, found.shape)
            if (known != found).any():
                yield clip, Cuts(known, found.copy())


def _broadcast_cuts(cuts: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | bool:
    """Return the (..., T) `cuts` of some clips, as they apply to others of this `shape`.

    Where one batch shape extends the other, its further dimensions are views of one scene.
    """
    common = min(cuts.ndim, len(shape)) - 1
    if cuts.shape[:common] != shape[:common]:
        return False
    merged = cuts.any(tuple(range(common, cuts.ndim - 1)))
    return np.expand_dims(merged, tuple(range(common, len(shape) - 1)))


def as_range(given: Any) -> tuple[Any, ...]:
    """Return the items of any sequence, or a single value twice."""
    if hasattr(given, "tolist"):
        given = given.tolist()
    if isinstance(given, str) or not hasattr(given, "__len__"):
        return given, given
    return tuple(given)
