"""The record that carries block motion between stages."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar, dataclass_transform

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.data._utils.collate import default_collate_fn_map

from torchfruc._dispatch.copying import select
from torchfruc._dispatch.tracking import refuse_derivative
from torchfruc._tuning.units import FARTHEST

Size = tuple[int, int]
Kind = TypeVar("Kind")


class Record:
    """Base of the dataclasses that hold batched tensors.

    A record prints shapes and slices by sample. The default collate joins the samples of several.
    """

    def __getitem__(self, samples: slice | Tensor) -> Self:
        if not (isinstance(samples, slice) or (isinstance(samples, Tensor) and samples.ndim == 1)):
            raise TypeError(
                f"Select samples with a slice such as [0:1] or a 1-D tensor, got [{samples!r}]."
            )
        return _mapped(lambda tensor: tensor[samples], self)

    def to(self, *args: Any, **options: Any) -> Self:
        """As `Tensor.to`, for each tensor. As in a module, only floats change their dtype."""

        def move(tensor: Tensor) -> Tensor:
            if tensor.is_floating_point():
                return tensor.to(*args, **options)
            device = tensor.new_empty(0).to(*args, **options).device
            return tensor.to(device, non_blocking=options.get("non_blocking", False))

        return _mapped(move, self)

    def pin_memory(self) -> Self:
        """As `Tensor.pin_memory`. A DataLoader calls it."""
        return _mapped(Tensor.pin_memory, self)

    def __repr__(self) -> str:
        parts = vars(self)
        shown = (f"{k}={list(v.shape) if isinstance(v, Tensor) else v}" for k, v in parts.items())
        return f"{type(self).__name__}({', '.join(shown)})"


def _names(record: Record) -> list[str]:
    """Those of a record's parts. torch 2.9 cannot trace `vars`, so a graph asks the class."""
    declared = list(getattr(type(record), "__dataclass_fields__", ()))
    known = torch.compiler.is_compiling() and (declared or type(record) is Record)
    return declared if known else list(vars(record))


def _holds_tensors(value: Any) -> bool:
    return type(value) is tuple and any(isinstance(part, (Tensor, Record)) for part in value)


def _mapped(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """A record or one of its parts, with `function` of each tensor in it."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, Record):
        return type(value)(**{n: _mapped(function, getattr(value, n)) for n in _names(value)})
    return tuple(_mapped(function, part) for part in value) if _holds_tensors(value) else value


def select_samples(motion: Any, rows: Tensor) -> Any:
    """Return `motion[rows]`. A tensor that a record holds twice is copied once."""
    if not isinstance(motion, (Tensor, Record)):
        return motion[rows]
    copies: dict[int, Tensor] = {}

    def copy(tensor: Tensor) -> Tensor:
        if id(tensor) not in copies:
            copies[id(tensor)] = select(tensor, rows.to(tensor.device))
        return copies[id(tensor)]

    return _mapped(copy, motion)


def _collate(parts: Sequence[Any], **_: Any) -> Any:
    """Records, or the parts that are in the same place in each, with their samples joined."""
    first, *others = parts
    if all(type(other) is type(first) for other in others):
        if isinstance(first, Tensor):
            return torch.cat(list(parts))
        if isinstance(first, Record):
            fields = {name: [getattr(part, name) for part in parts] for name in _names(first)}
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
    """Make a frozen dataclass whose fields can still be set, as Lightning does to cast a batch."""
    kind = dataclasses.dataclass(frozen=True, repr=False, eq=False)(kind)
    del kind.__setattr__
    return kind


@record
class MotionField(Record):
    """One vector for each block of a grid that starts at the frame's top left corner.

    Attributes:
        vectors: In pixels, x first. (N, 2, h, w)
        costs: The sum of absolute luma differences at each vector. (N, h, w)
        block_size: A block's (height, width). The last row and column may overhang the frame.
        frame_size: The frame's (height, width).

    Example:
        >>> import torch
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
        """Dense float32 flow, interpolated between the blocks' centres. (N, 2, H, W)"""
        return upsampled(self.vectors, self.block_size, self.frame_size)

    def fitted(self, frames: Tensor) -> "MotionField":
        """This field in the pixels of `frames`, which may be subsampled chroma planes."""
        down, across = subsampling(self.vectors, self.frame_size, frames)
        if down == across == 1:
            return self
        tall, wide = self.block_size
        if tall % down or wide % across:
            raise ValueError(
                f"Planes subsampled by {down}x{across} need a block size that this divides, got "
                f"{self.block_size}."
            )
        vectors = torch.stack([self.vectors[:, 0] / across, self.vectors[:, 1] / down], dim=1)
        size = frames.shape[2], frames.shape[3]
        return MotionField(vectors, self.costs, (tall // down, wide // across), size)


def upsampled(values: Tensor, block: Size, frame: Size) -> Tensor:
    """The (N, C, h, w) values of blocks, as float32 at each pixel of a frame."""
    size = [n * side for n, side in zip(values.shape[2:], block, strict=True)]
    dense = F.interpolate(values.float(), size, mode="bilinear")
    return dense[..., : frame[0], : frame[1]].contiguous()


def grid_size(frame: tuple[int, ...], block: tuple[int, ...]) -> Size:
    """How many rows and columns of blocks cover a frame."""
    return (frame[0] + block[0] - 1) // block[0], (frame[1] + block[1] - 1) // block[1]


def subsampling(motion: Tensor, full: tuple[int, ...], frames: Tensor) -> Size:
    """By how much `frames` are smaller than the `full` size that `motion` was estimated at."""
    if motion.shape[0] != frames.shape[0] or motion.device != frames.device:
        raise ValueError(
            f"The motion is for {len(motion)} samples on {motion.device}, but there are "
            f"{len(frames)} frames on {frames.device}. Estimate it from these frames."
        )
    refuse_motion_derivative(motion)
    down, across = _step(full[0], frames.shape[2]), _step(full[1], frames.shape[3])
    if not down or not across:
        raise ValueError(
            f"The motion is for frames of size {tuple(full)}, or a half or a quarter of it, got "
            f"{tuple(frames.shape[2:])}. Estimate it from these frames."
        )
    return down, across


def refuse_motion_derivative(*tensors: Tensor) -> None:
    """Raise if any part of the motion asks for a derivative. Motion only decides where to read."""
    for tensor in tensors:
        refuse_derivative(
            "the motion",
            tensor,
            "Vectors are rounded to positions, so a stage that computes them cannot be trained "
            "through the frames. Detach its result, or freeze it with .requires_grad_(False). To "
            "learn a correction of the flow, use `decompose` and `warp`.",
        )


def _step(side: int, given: int) -> int | None:
    for step in (1, 2, 4):  # no more comparisons than it takes: each narrows a dynamic size
        if (side + step - 1) // step == given:
            return step
    return None


def fixed_point(vectors: Tensor, steps: int) -> Tensor:
    """Vectors as int64, in `steps` to a pixel."""
    bounded = vectors.detach().float().nan_to_num(-FARTHEST).clamp(-FARTHEST, FARTHEST)
    return (bounded * steps).round().long()
