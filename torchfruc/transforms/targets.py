"""Targets that come one for each frame, and may hold other objects from frame to frame."""

from collections import Counter
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchfruc.transforms.coordinates import move_coordinates
from torchfruc.transforms.entries import parts_of, with_parts
from torchfruc.transforms.kinds import (
    box_format,
    is_mask_image,
    shape_of,
    typed_role,
    unwrap,
    wrap_like,
)
from torchfruc.transforms.masks import has_channels_last, move_masks
from torchfruc.transforms.origins import PairMotion

# How many of the last dimensions make one annotation.
ANNOTATION_DIMS = {"mask": 2, "boxes": 1, "keypoints": 1}

# What detection targets call their parts.
ROLES_BY_NAME = {
    **dict.fromkeys(("mask", "masks"), "mask"),
    **dict.fromkeys(("box", "boxes", "bbox", "bboxes"), "boxes"),
    "keypoints": "keypoints",
}
_ID_NAMES = ("track_ids", "track_id", "instance_ids", "instance_id", "obj_ids", "ids", "id")
_LABEL_NAMES = ("labels", "label", "classes", "category_id")
_MOST_TO_COMPARE = 256  # objects whose order is checked, which takes quadratic time

Pairing = tuple[list[int], list[int]]  # the rows, in each frame, of the objects that are in both


def annotation_role(item: Any, name: Any, size: tuple[int, ...]) -> str | None:
    """Return which kind of annotation one frame's `item` is, if any.

    Args:
        item: A target, or a part of one.
        name: Its key or its role. None stands for a whole target, which is then told by its shape.
        size: The height and width of the frames.
    """
    if role := typed_role(item):
        return role if role in ANNOTATION_DIMS else None
    if isinstance(item, Image.Image):
        return "mask" if is_mask_image(item) or ROLES_BY_NAME.get(name) == "mask" else None
    if np.ma.is_masked(item) or (isinstance(item, np.ndarray) and item.dtype.kind not in "biuf"):
        return None
    shape = shape_of(item)
    if name is None:
        if shape[-2:] == size:
            return "mask"
        return {4: "boxes", 2: "keypoints"}.get(shape[1]) if len(shape) == 2 else None
    role = ROLES_BY_NAME.get(name)
    if role in ("boxes", "keypoints") and _is_list_of_numbers(item):
        return role
    return role if role and len(shape) >= ANNOTATION_DIMS[role] else None


def holds_mask(item: Any, name: Any, size: tuple[int, ...]) -> bool:
    """Return whether a target, or any part of it, is a mask. See `annotation_role`."""
    if role := annotation_role(item, name, size):
        return role == "mask"
    return any(holds_mask(part, key, size) for key, part in (parts_of(item) or {}).items())


class TargetMover:
    """Moves the annotations in the targets of two source frames to some times between them.

    Args:
        phases: Those times, from 0 to 1.
        size: The height and width of the frames.
        motion: That of the one pair, if the targets hold masks.
    """

    def __init__(
        self, phases: list[float], size: tuple[int, ...], motion: PairMotion | None
    ) -> None:
        self._phases = phases
        self._size = size
        self._motion = motion

    def move(
        self, first: Any, second: Any, copies: list[Any], name: Any, pairing: Pairing | None = None
    ) -> list[Any]:
        """Return the `copies` of the nearer target, in which what can be paired has moved."""
        role = annotation_role(first, name, self._size)
        if role and role == annotation_role(second, name, self._size):
            return self._move_objects(first, second, copies, role, pairing)
        first_parts = parts_of(first)
        second_parts = parts_of(second)
        if first_parts is None or second_parts is None:
            return copies
        if isinstance(first, list | tuple) and len(first) != len(second):
            return copies

        pairing = _pair_by_ids(first_parts, second_parts) or pairing
        old = [parts_of(target) or {} for target in copies]
        new: list[dict[Any, Any]] = [{} for _ in copies]
        for key in first_parts.keys() & second_parts.keys():
            own_copies = [parts[key] for parts in old]
            moved = self.move(first_parts[key], second_parts[key], own_copies, key, pairing)
            for parts, part in zip(new, moved, strict=True):
                parts[key] = part
        return list(map(with_parts, copies, old, new))

    def _move_objects(
        self, first: Any, second: Any, copies: list[Any], role: str, pairing: Pairing | None
    ) -> list[Any]:
        """Move one annotation, which is a single object or has a row for each."""
        ends = [_as_tensor(first), _as_tensor(second)]
        if _is_one_object(ends[0], role, self._size):
            # A map of classes, one box or one skeleton. Only the map moves whatever the ids say.
            if role != "mask" and pairing == ([], []):
                return copies
            ends = [end[None] for end in ends]
            pairing = [0], [0]
        if ends[0].shape[1:] != ends[1].shape[1:] or box_format(first) != box_format(second):
            return copies
        if pairing is None or any(
            max(rows, default=-1) >= len(end) for rows, end in zip(pairing, ends, strict=True)
        ):
            pairing = _pair_in_order(ends[0], ends[1], role)
        if not pairing[0]:
            return copies

        earlier = ends[0][pairing[0]][None]
        later = ends[1][pairing[1]][None]
        t = torch.tensor(self._phases, dtype=torch.float64 if earlier.is_cpu else torch.float32)
        t = t.to(earlier.device)
        if role == "mask":
            assert self._motion is not None
            moved = move_masks(earlier, later, self._motion, t[None])[0]
        else:
            moved = move_coordinates(earlier, later, t, role, box_format(first))
        results = []
        for phase, objects, nearer in zip(self._phases, moved, copies, strict=True):
            side = int(phase > 0.5)
            # JSON writes whole numbers as integers, which should not round the other frame's.
            new = ends[side].to(objects.dtype if isinstance(nearer, list) else ends[side].dtype)
            new = new.index_put((torch.tensor(pairing[side]),), objects.to(new.dtype))
            results.append(_in_container_of(nearer, new))
        return results


def _is_one_object(annotation: Tensor, role: str, size: tuple[int, ...]) -> bool:
    if role == "mask":
        return annotation.ndim == (3 if has_channels_last(annotation.shape, size) else 2)
    is_flat = role == "boxes" or annotation.shape[-1] > 3
    return annotation.ndim < (2 if is_flat else 3)


def _is_list_of_numbers(item: Any) -> bool:
    """Return whether these are Python's numbers in lists of regular shape, as JSON gives them."""
    if not isinstance(item, list | tuple):
        return False
    if all(isinstance(x, int | float) for x in item):
        return bool(item)
    return all(map(_is_list_of_numbers, item)) and len(set(map(np.shape, item))) == 1


def _as_tensor(annotation: Any) -> Tensor:
    if isinstance(annotation, Tensor):
        tensor = unwrap(annotation)
    else:
        array = np.asarray(annotation)
        tensor = torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))
    # torch cannot index the wider unsigned integers, such as those of 16-bit PNGs.
    return tensor.long() if tensor.dtype in (torch.uint16, torch.uint32) else tensor


def _in_container_of(source: Any, data: Tensor) -> Any:
    if isinstance(source, Tensor):
        return wrap_like(source, data.view(source.shape).to(source.dtype))
    original = np.asarray(source)
    array = data.numpy().reshape(original.shape)
    if isinstance(source, list | tuple):
        return array.tolist() if isinstance(source, list) else tuple(array.tolist())
    array = array.astype(original.dtype, copy=False)
    if isinstance(source, np.ndarray):
        return array
    image = source.copy()  # with its palette
    image.frombytes(Image.fromarray(array).tobytes())
    return image


def _pair_by_ids(first: dict[Any, Any], second: dict[Any, Any]) -> Pairing | None:
    """Pair two targets' rows by id. Unlike labels pair no rows, and no evidence gives None."""
    for name in _ID_NAMES:
        if name in first and name in second:
            first_ids = np.ravel(_to_python(first[name])).tolist()
            second_ids = np.ravel(_to_python(second[name])).tolist()
            if name == "id" and len(first_ids) == 1 and "boxes" in first:
                continue  # that of the image
            first_rows = _rows_of_unique(first_ids)
            second_rows = _rows_of_unique(second_ids)
            shared = [each for each in first_rows if each in second_rows]
            return [first_rows[each] for each in shared], [second_rows[each] for each in shared]
    for name in _LABEL_NAMES:
        if name in first and name in second:
            return None if _to_python(first[name]) == _to_python(second[name]) else ([], [])
    return None


def _rows_of_unique(ids: list[Any]) -> dict[Any, int]:
    counts = Counter(ids)
    return {each: row for row, each in enumerate(ids) if counts[each] == 1}


def _to_python(values: Any) -> Any:
    if isinstance(values, list | tuple):
        return [_to_python(value) for value in values]
    return values.tolist() if hasattr(values, "tolist") else values


def _pair_in_order(first: Tensor, second: Tensor, role: str) -> Pairing:
    """Pair equally many rows in order, leaving out any that seem to have swapped places."""
    if len(first) != len(second) or not first.numel():
        return [], []
    rows = torch.arange(len(first), device=first.device)
    if 1 < len(rows) <= _MOST_TO_COMPARE:
        distances = torch.cdist(_positions(first, role), _positions(second, role))
        least, nearest = distances.min(1)
        if nearest.sort().values.equal(rows) and least.sum() < distances.trace() / 2:
            rows = rows[nearest == rows]
    return rows.tolist(), rows.tolist()


def _positions(objects: Tensor, role: str) -> Tensor:
    """Return (N, K) numbers by which to compare N objects. For masks, these are their centres."""
    if role != "mask":
        return objects.detach().flatten(1).float().nan_to_num()
    filled = objects.reshape(len(objects), -1, *objects.shape[-2:]).bool().float().sum(1)
    profiles = [filled.sum(dim) for dim in (1, 2)]
    moments = [p @ torch.arange(p.shape[1], device=p.device).float() for p in profiles]
    return torch.stack(moments, 1) / profiles[0].sum(1, keepdim=True).clamp(min=1)
