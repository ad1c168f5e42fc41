"""`MotionField`, which carries block motion between stages, and the `Record` class behind it.

A record is a dataclass of batched tensors that acts like one batch: it can be sliced, moved to a
device and collated by a DataLoader. All motion that a method returns is made of records.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar, dataclass_transform

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.data._utils.collate import default_collate_fn_map

from torchfruc._dispatch.copying import select
from torchfruc._dispatch.tracking import tracked
from torchfruc._tuning.units import FARTHEST

Size = tuple[int, int]
Kind = TypeVar("Kind")


class Record:
    """Base class of the dataclasses that hold batched tensors.

    `record[2:4]` selects samples, printing shows shapes, and a DataLoader's default collate
    function concatenates records along their first dimension.
    """

    def __getitem__(self, samples: slice | Tensor) -> Self:
        if not (isinstance(samples, slice) or (isinstance(samples, Tensor) and samples.ndim == 1)):
            raise TypeError(
                f"Select samples with a slice such as [0:1] or a 1-D tensor, got [{samples!r}]."
            )
        return _map_tensors(lambda tensor: tensor[samples], self)

    def to(self, *args: Any, **options: Any) -> Self:
        """Move or cast every tensor, with the arguments of `Tensor.to`.

        Returns:
            A new record. As with `nn.Module.to`, only floating-point tensors change their dtype.
        """

        def move(tensor: Tensor) -> Tensor:
            if tensor.is_floating_point():
                return tensor.to(*args, **options)
            # Let torch parse the arguments on an empty tensor, and take only the device.
            device = tensor.new_empty(0).to(*args, **options).device
            return tensor.to(device, non_blocking=options.get("non_blocking", False))

        return _map_tensors(move, self)

    def pin_memory(self) -> Self:
        """Return a copy in pinned memory. A DataLoader with `pin_memory=True` calls this."""
        return _map_tensors(Tensor.pin_memory, self)

    def __repr__(self) -> str:
        parts = [
            f"{name}={list(value.shape) if isinstance(value, Tensor) else value}"
            for name, value in vars(self).items()
        ]
        return f"{type(self).__name__}({', '.join(parts)})"


def _attribute_names(record: Record) -> list[str]:
    """Return the names of a record's attributes."""
    declared = list(getattr(type(record), "__dataclass_fields__", ()))
    if torch.compiler.is_compiling() and (declared or type(record) is Record):
        return declared  # Dynamo in torch 2.9 cannot trace `vars`
    return list(vars(record))


def _holds_tensors(value: Any) -> bool:
    """Tell a tuple of tensors or records from a tuple of settings, such as a size."""
    return type(value) is tuple and any(isinstance(part, (Tensor, Record)) for part in value)


def _map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Apply `function` to every tensor in a record, and keep the rest as it is."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, Record):
        parts = {
            name: _map_tensors(function, getattr(value, name)) for name in _attribute_names(value)
        }
        return type(value)(**parts)
    if _holds_tensors(value):
        return tuple(_map_tensors(function, part) for part in value)
    return value


def select_samples(motion: Any, rows: Tensor) -> Any:
    """Return `motion[rows]`. A tensor that a record holds twice is copied once."""
    if not isinstance(motion, (Tensor, Record)):
        return motion[rows]
    copies: dict[int, Tensor] = {}

    def copy(tensor: Tensor) -> Tensor:
        if id(tensor) not in copies:
            copies[id(tensor)] = select(tensor, rows.to(tensor.device))
        return copies[id(tensor)]

    return _map_tensors(copy, motion)


def _collate(parts: Sequence[Any], **_: Any) -> Any:
    """Concatenate records along the batch dimension. Their other attributes must be equal."""
    first, *others = parts
    if all(type(other) is type(first) for other in others):
        if isinstance(first, Tensor):
            return torch.cat(list(parts))
        if isinstance(first, Record):
            fields = {
                name: [getattr(part, name) for part in parts] for name in _attribute_names(first)
            }
            return type(first)(**{name: _collate(each) for name, each in fields.items()})
        if _holds_tensors(first):
            return tuple(map(_collate, zip(*parts, strict=True)))
        if all(other == first for other in others):
            return first
    shown = [list(x.shape) if isinstance(x, Tensor) else x for x in parts]
    raise ValueError(f"Records in one batch must have the same sizes and parts, got {shown}.")


default_collate_fn_map[Record] = _collate


@dataclass_transform(eq_default=False, frozen_default=True)
def record(kind: type[Kind]) -> type[Kind]:
    """Turn a subclass of `Record` into a dataclass.

    Type checkers see it as frozen. At run time its fields can still be set, because Lightning
    does that to cast a batch.
    """
    kind = dataclasses.dataclass(frozen=True, repr=False, eq=False)(kind)
    del kind.__setattr__
    return kind


@record
class MotionField(Record):
    """Block motion, with one vector for each block of a grid.

    The grid starts at the frame's top left corner, and has h = ceil(H / block height) rows and
    w = ceil(W / block width) columns. The last row and column may overhang the frame.

    A field can be sliced by sample (`field[:2]`), moved with `.to(device)` and collated by a
    DataLoader. Use `dataclasses.replace` to make one with other vectors.

    Attributes:
        vectors: The motion in pixels, with x (rightward) first and y (downward) second.
            float32 (N, 2, h, w)
        costs: The sum of absolute luma differences (SAD) of each block at its vector. Lower is a
            better match. (N, h, w)
        block_size: A block's (height, width).
        frame_size: The frame's (H, W).

    Example:
        >>> field = MotionField(torch.ones(1, 2, 3, 4), torch.zeros(1, 3, 4), (8, 8), (20, 30))
        >>> field.to_flow().shape
        torch.Size([1, 2, 20, 30])
    """

    vectors: Tensor
    costs: Tensor
    block_size: Size
    frame_size: Size

    def __post_init__(self) -> None:
        if not all(
            isinstance(size, tuple) and len(size) == 2 and size[0] > 0 and size[1] > 0
            for size in (self.block_size, self.frame_size)
        ):
            raise ValueError(
                "block_size and frame_size must be positive (height, width) tuples, got "
                f"{self.block_size} and {self.frame_size}."
            )
        grid = grid_size(self.frame_size, self.block_size)
        count = self.vectors.shape[:1]
        if self.vectors.shape != (*count, 2, *grid) or self.costs.shape != (*count, *grid):
            raise ValueError(
                f"{self.block_size} blocks on {self.frame_size} frames need vectors shaped "
                f"(N, 2, {grid[0]}, {grid[1]}) and costs shaped (N, {grid[0]}, {grid[1]}), got "
                f"{tuple(self.vectors.shape)} and {tuple(self.costs.shape)}."
            )

    def to_flow(self) -> Tensor:
        """Convert the field to dense optical flow, bilinearly between the blocks' centres.

        Returns:
            Flow in pixels with x first, as `warp` and torchvision's `flow_to_image` take it.
            float32 (N, 2, H, W)
        """
        return upsample_blocks(self.vectors, self.block_size, self.frame_size)

    def fitted(self, frames: Tensor) -> "MotionField":
        """Rescale the field to frames that may be subsampled, such as a video's chroma planes.

        Args:
            frames: Of the field's `frame_size`, or a half or a quarter of it along either axis.

        Returns:
            A field whose vectors and sizes are in the pixels of `frames`.
        """
        down, across = subsampling(self.vectors, self.frame_size, frames)
        if down == across == 1:
            return self
        block_height, block_width = self.block_size
        if block_height % down or block_width % across:
            raise ValueError(
                f"Planes subsampled by {down}x{across} need a block size that this divides, got "
                f"{self.block_size}."
            )
        vectors = torch.stack([self.vectors[:, 0] / across, self.vectors[:, 1] / down], dim=1)
        block_size = block_height // down, block_width // across
        return MotionField(vectors, self.costs, block_size, (frames.shape[2], frames.shape[3]))


def upsample_blocks(values: Tensor, block: Size, frame: Size) -> Tensor:
    """Interpolate (N, C, h, w) values at the blocks' centres to float32 (N, C, H, W)."""
    size = [n * side for n, side in zip(values.shape[2:], block, strict=True)]
    dense = F.interpolate(values.float(), size, mode="bilinear")
    return dense[..., : frame[0], : frame[1]].contiguous()


def grid_size(frame: tuple[int, ...], block: tuple[int, ...]) -> Size:
    """Return how many rows and columns of blocks it takes to cover a frame."""
    return (frame[0] + block[0] - 1) // block[0], (frame[1] + block[1] - 1) // block[1]


def subsampling(motion: Tensor, full: tuple[int, ...], frames: Tensor) -> Size:
    """Check that a motion tensor goes with `frames`, and find how far those are subsampled.

    Returns:
        The vertical and the horizontal factor, each 1, 2 or 4, by which `frames` are smaller than
        the `full` size at which the motion was estimated.
    """
    if motion.shape[0] != frames.shape[0] or motion.device != frames.device:
        raise ValueError(
            f"The motion is for {len(motion)} samples on {motion.device}, but there are "
            f"{len(frames)} frames on {frames.device}. Estimate it from these frames."
        )
    refuse_motion_derivative(motion)
    down = _subsampling_factor(full[0], frames.shape[2])
    across = _subsampling_factor(full[1], frames.shape[3])
    if not down or not across:
        raise ValueError(
            f"The motion is for frames of size {tuple(full)}, or a half or a quarter of it, got "
            f"{tuple(frames.shape[2:])}. Estimate it from these frames."
        )
    return down, across


def refuse_motion_derivative(*tensors: Tensor) -> None:
    """Raise if any of these tensors needs a derivative. Motion only selects the pixels to read."""
    for tensor in tensors:
        if tracked(tensor):
            raise RuntimeError(
                "There is no derivative with respect to the motion here. Vectors are rounded to "
                "positions, so a stage that computes them cannot be trained through the frames. "
                "Detach its result, or freeze it with .requires_grad_(False). To learn a "
                "correction of the flow, use `decompose` and `warp`."
            )


def _subsampling_factor(full: int, given: int) -> int | None:
    # Stop at the first match, since every comparison adds a guard on a dynamic size.
    for factor in (1, 2, 4):
        if (full + factor - 1) // factor == given:
            return factor
    return None


def fixed_point(vectors: Tensor, steps: int) -> Tensor:
    """Round vectors in pixels to int64, in units of 1 / `steps` of a pixel.

    A user's stage may return any value, so NaN and huge ones become vectors that leave the frame.
    """
    bounded = vectors.detach().float().nan_to_num(-FARTHEST).clamp(-FARTHEST, FARTHEST)
    return (bounded * steps).round().long()
