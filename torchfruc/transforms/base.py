"""What all transforms share: their options, and finding the clips of a sample."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import get_worker_info
from torchvision.transforms import v2

from torchfruc._inputs.containers import Restore, unpack_clip
from torchfruc._inputs.layouts import channel_dim
from torchfruc.methods.memory import check_memory
from torchfruc.methods.registry import Method, get_method
from torchfruc.rate.batches import SceneCuts, as_detector
from torchfruc.rate.schedule import Cuts
from torchfruc.rate.settings import Settings, check_settings
from torchfruc.transforms.entries import Entry
from torchfruc.transforms.guesses import guess_clips, lists_pictures
from torchfruc.transforms.keys import Keys, check_keys, named_roles

Result = TypeVar("Result")


class Clip(NamedTuple):
    entry: Entry
    frames: Tensor  # (..., T, C, H, W)
    restore: Restore


class ClipTransform(v2.Transform):
    """Changes the clips of a sample, and whatever a subclass keeps in step with them."""

    layout: str | None = None  # defaults for older pickles, and for transforms without the option
    keys: dict[Any, str] | None = None
    loop = alpha = replace_repeats = False
    same_on_batch = True

    def __init__(
        self,
        keys: Keys | None,
        method: Method,
        layout: str | None,
        scene_cuts: SceneCuts,
        max_memory: int,
    ) -> None:
        super().__init__()
        channel_dim(layout)
        self.keys, self.layout, self.max_memory = check_keys(keys), layout, check_memory(max_memory)
        self.method, self.detector = get_method(method), as_detector(scene_cuts)

    def forward(self, *inputs: Any) -> Any:
        # The inherited method takes the first plain tensor for the picture, even if it is a label,
        # and cannot change the length of a list.
        sample = Entry(inputs[0]) if len(inputs) == 1 else None
        if sample is None or not sample.parts or lists_pictures(sample.item):  # not a container
            sample = Entry(dict(enumerate(inputs)))
        roles = None if self.keys is None else named_roles(sample, self.keys)
        entries = guess_clips(sample) if roles is None else [e for e in roles if roles[e] == "clip"]
        clips = [Clip(entry, *unpack_clip(entry.item, self.layout)) for entry in entries]
        if len(lengths := {clip.frames.shape[-4] for clip in clips}) > 1:
            raise ValueError(
                "The videos of a sample must have the same number of frames, got "
                f"{sorted(lengths)}. Transform them one at a time."
            )
        # No gradient can leave a worker, and the collate there refuses tensors that have one.
        with torch.no_grad() if get_worker_info() else contextlib.nullcontext():
            result = sample.rebuilt(self._changes(sample, clips, roles))
        if len(inputs) == 1:
            return result if sample.item is inputs[0] else result[0]
        return tuple(result.values())

    def _changes(
        self, sample: Entry, clips: list[Clip], roles: dict[Entry, str] | None
    ) -> dict[Entry, Any]:
        """The new item for each entry that changes. `roles` is None if there are no `keys`."""
        raise NotImplementedError

    def _settings(self) -> Settings:
        cuts = self.detector or False
        return check_settings(
            self.method,
            alpha=self.alpha,
            scene_cuts=cuts,
            loop=self.loop,
            replace_repeats=self.replace_repeats,
            max_memory=self.max_memory,
        )

    def _sharing_cuts(
        self, clips: list[Clip], make: Callable[[Clip, Cuts | None], Result]
    ) -> list[Result]:
        """Call `make` on each clip, and again on any that missed a cut which another one shows."""
        if len(clips) == 1 or self.detector is None:
            return [make(clip, None) for clip in clips]
        cuts = [Cuts(*np.zeros((2, *clip.frames.shape[:-3]), bool)) for clip in clips]
        made = [make(clip, own) for clip, own in zip(clips, cuts, strict=True)]
        for n, (known, found) in enumerate(cuts):
            for other in cuts:
                known |= _same_scenes(other.found, found.shape)
            if (known != found).any():
                made[n] = make(clips[n], Cuts(known, found.copy()))
        return made

    def _draws(self, clips: list[Clip]) -> int:
        """How many random draws the clips need."""
        if self.same_on_batch:
            return 1
        if len(batches := {tuple(clip.frames.shape[:-4]) for clip in clips}) > 1:
            raise ValueError(
                f"With same_on_batch=False all clips need one batch shape, got {sorted(batches)}."
            )
        return max(clips[0].frames.shape[:-4].numel(), 1)


def _same_scenes(cuts: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | bool:
    """The (..., T) `cuts` of some clips, as they apply to others whose frames have this `shape`.

    Where one batch shape extends the other, its further dimensions are views of one scene.
    """
    common = min(cuts.ndim, len(shape)) - 1
    if cuts.shape[:common] != shape[:common]:
        return False
    merged = cuts.any(tuple(range(common, cuts.ndim - 1)))
    return np.expand_dims(merged, tuple(range(common, len(shape) - 1)))


def as_range(given: Any) -> tuple[Any, ...]:
    """The items of any sequence, or a single value twice."""
    given = given.tolist() if hasattr(given, "tolist") else given
    return (
        (given, given) if isinstance(given, str) or not hasattr(given, "__len__") else tuple(given)
    )
