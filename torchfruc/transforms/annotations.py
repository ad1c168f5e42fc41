"""The masks, boxes and key points of the new frames between two source frames."""

import copy
import functools
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision.tv_tensors import BoundingBoxes, KeyPoints, Mask

from torchfruc import ops
from torchfruc.methods.pyramid import PyramidMotion
from torchfruc.methods.registry import resolve
from torchfruc.transforms.entries import parts_of, with_parts
from torchfruc.transforms.masks import MaskMotion
from torchfruc.transforms.samples import is_mask_image, like, plain, shape_of

# What detection targets call their parts.
_KINDS = {
    **dict.fromkeys(("mask", "masks"), Mask),
    **dict.fromkeys(("box", "boxes", "bbox", "bboxes"), BoundingBoxes),
    **dict.fromkeys(("keypoints", "points"), KeyPoints),
}
_IDS = ("track_ids", "track_id", "instance_ids", "instance_id", "obj_ids", "ids", "id")
_LABELS = ("labels", "label", "classes", "category_id")

Rows = tuple[list[int], list[int]]  # of the objects that are in both frames


class AnnotationInterpolator:
    """Two source frames with no cut between them, and the times of the new frames there.

    Args:
        frames: 2 x (C, H, W)
        motion: What the method made of them.
    """

    def __init__(self, frames: tuple[Tensor, Tensor], motion: Any) -> None:
        self.frames, self.motion = frames, motion
        self.slots: list[int] = []
        self.phases: list[float] = []

    @functools.cached_property
    def _guides(self) -> tuple[Tensor, tuple[ops.MotionField, ...]]:
        """The luma and both fields of motion, which are `quality`'s if the method's are coarse."""
        a, b = (frame.detach()[None] for frame in self.frames)
        motion = self.motion
        if not isinstance(motion, PyramidMotion) or motion.forward.block_size[0] > 8:
            motion = resolve("quality").estimate(a, b)
        return torch.cat(ops.luma(a, b)), (motion.forward, motion.backward)

    def entries(self, a: Any, b: Any, key: Any = None, rows: Rows | None = None) -> list[Any]:
        """A copy of the nearer entry for each new frame, in which what can be paired has moved."""
        kind = kind_of(a, key)
        if kind and kind is kind_of(b, key):
            return self._objects(a, b, kind, rows)
        nearer = [copy.deepcopy(b if t > 0.5 else a) for t in self.phases]
        first, second = parts_of(a), parts_of(b)
        if first is None or second is None or (isinstance(a, list | tuple) and len(a) != len(b)):
            return nearer
        rows = _paired(first, second) or rows
        moved = {k: self.entries(first[k], second[k], k, rows) for k in first if k in second}
        return [
            with_parts(entry, parts_of(entry) or {}, {k: parts[n] for k, parts in moved.items()})
            for n, entry in enumerate(nearer)
        ]

    def _objects(self, a: Any, b: Any, kind: type, rows: Rows | None) -> list[Any]:
        """`entries` for one tensor, array or image, which holds one object or a row for each."""
        ends = [plain(x) if isinstance(x, Tensor) else torch.tensor(np.array(x)) for x in (a, b)]
        if ends[0].ndim < (2 if kind is BoundingBoxes else 3):
            # A map of classes needs no pairs, and one box or skeleton is a single row.
            single = kind is Mask or rows is None or rows[0]
            ends, rows = [end[None] for end in ends], ([0], [0]) if single else ([], [])
        if ends[0].shape[1:] != ends[1].shape[1:] or _box_format(a) != _box_format(b):
            rows = [], []
        elif rows is None or any(
            max(r, default=-1) >= len(x) for r, x in zip(rows, ends, strict=True)
        ):
            rows = _in_order(ends[0], ends[1], kind)
        moved = self.tensors(ends[0][rows[0]], ends[1][rows[1]], kind) if rows[0] else None
        results = []
        for n, t in enumerate(self.phases):
            source, new = (a, b)[t > 0.5], ends[t > 0.5].clone()
            if moved:
                new[rows[t > 0.5]] = moved[n].to(new.dtype)
            results.append(_held_like(source, new.view(shape_of(source))))
        return results

    def tensors(self, a: Tensor, b: Tensor, kind: type) -> list[Tensor]:
        """Masks (..., H, W), boxes or points at each phase. Their rows are the same objects."""
        if kind is not Mask:
            return [_coordinates(a, b, t, kind) for t in self.phases]
        if not a.numel():
            return [a] * len(self.phases)
        bend = getattr(self.motion, "acceleration", None)
        layers = []
        for masks in torch.stack([a, b], -3).detach().reshape(-1, 2, *a.shape[-2:]):
            motion = MaskMotion(masks.to(self.frames[0].device), *self._guides)
            layers.append([motion.at(t, bend) for t in self.phases])
        return [torch.stack(new).view(a.shape).to(a.device) for new in zip(*layers, strict=True)]


def _coordinates(a: Tensor, b: Tensor, t: float, kind: type) -> Tensor:
    """Boxes or points at time t. One that is missing from either frame stays as in the nearer."""
    near = b if t > 0.5 else a
    ends = torch.stack([a, b]).to(torch.promote_types(a.dtype, torch.float32))
    step, present = ends[1] - ends[0], ends.isfinite().all(-1)
    if kind is BoundingBoxes:  # padding is all 0 or all -1
        present &= (ends != ends[..., :1].clamp(max=0)).any(-1)
    if kind is BoundingBoxes and a.shape[-1] == 5:  # it turns the shorter way, in degrees
        step[..., 4] = (step[..., 4] + 180) % 360 - 180
    new = ends[0] + t * step
    if kind is KeyPoints and a.shape[-1] == 3:  # the third number says whether it is visible
        present &= ends[..., 2] > 0
        new[..., 2] = near[..., 2]
    new = new if a.is_floating_point() else new.round()
    return torch.where(present.all(0)[..., None], new.to(a.dtype), near)


def kind_of(item: Any, key: Any = None) -> type | None:
    """Which kind of annotation this is: by its type, else by its key, else by its shape."""
    for kind in (Mask, BoundingBoxes, KeyPoints):
        if isinstance(item, kind):
            return kind
    if isinstance(item, Image.Image):
        return Mask if is_mask_image(item) else None
    shape = () if np.ma.is_masked(item) else shape_of(item)  # moving it would lose its mask
    if key is None and len(shape) == 2:
        return {4: BoundingBoxes, 2: KeyPoints}.get(shape[1])
    named = _KINDS.get(key)
    return named if len(shape) >= (2 if named is Mask else 1) else None


def _box_format(item: Any) -> Any:
    return item.format if isinstance(item, BoundingBoxes) else None


def _held_like(source: Any, data: Tensor) -> Any:
    if isinstance(source, Image.Image):
        image = source.copy()
        image.frombytes(Image.fromarray(data.numpy()).tobytes())
        return image
    return like(source, data) if isinstance(source, Tensor) else data.numpy()


def _paired(first: dict[Any, Any], second: dict[Any, Any]) -> Rows | None:
    """Pair two targets' rows by id. Unlike labels pair no rows, and no evidence gives None."""
    for names in (_IDS, _LABELS):
        for name in names:
            if name in first and name in second:
                a, b = (_listed(target[name]) for target in (first, second))
                if names is _LABELS:
                    return None if a == b else ([], [])
                if name == "id" and len(a) == 1 and "boxes" in first:
                    continue  # that of the image
                shared = [x for x in a if a.count(x) == b.count(x) == 1]
                return [a.index(x) for x in shared], [b.index(x) for x in shared]
    return None


def _listed(values: Any) -> list[Any]:
    return np.ravel(values.tolist() if isinstance(values, Tensor) else values).tolist()


def _in_order(a: Tensor, b: Tensor, kind: type) -> Rows:
    """Pair equally many rows in order, leaving out any that seem to have swapped places."""
    if len(a) != len(b) or not a.numel():
        return [], []
    distances = torch.cdist(_places(a, kind), _places(b, kind))
    least, nearest = distances.min(1)
    rows = torch.arange(len(a), device=a.device)
    if nearest.sort().values.equal(rows) and least.sum() < distances.trace() / 2:
        rows = rows[nearest == rows]
    return rows.tolist(), rows.tolist()


def _places(objects: Tensor, kind: type) -> Tensor:
    """Coordinates by which to compare N objects. (N, K)"""
    if kind is not Mask:
        return objects.detach().flatten(1).float().nan_to_num()
    filled = objects.reshape(len(objects), -1, *objects.shape[-2:]).bool().any(1).float()
    profiles = [filled.sum(dim) for dim in (1, 2)]
    moments = [p @ torch.arange(p.shape[1], device=p.device).float() for p in profiles]
    return torch.stack(moments, 1) / filled.sum((1, 2)).clamp(min=1)[:, None]
