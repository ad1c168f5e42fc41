"""Defining Triton kernels and starting them."""

import inspect
import threading
from collections.abc import Callable
from typing import Any

import torch
import triton
from torch import Tensor

INTERPRETED: bool = triton.knobs.runtime.interpret

# The interpreter pays for each operation of each program, so it is given wider programs.
widening = 64 if INTERPRETED else 1
_interpreter = threading.Lock()  # it keeps its state in globals


class LaunchError(RuntimeError):
    """A kernel could not be built or started."""


def runs_on(device: torch.device) -> bool:
    """Whether kernels can be started on tensors of `device`."""
    return device.type == "cuda" or (INTERPRETED and device.type == "cpu")


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, but the values of sizes and addresses never call for another build."""
    parameters = inspect.signature(function).parameters.values()
    plain = [p.name for p in parameters if p.annotation is not triton.language.constexpr]
    return triton.jit(function, do_not_specialize=plain, do_not_specialize_on_alignment=plain)


def fixed(value: Any) -> Any:
    """A constant that kernels may read as a global. Its value is part of their cache key."""
    # The interpreter takes `constexpr - tensor` for a constant, and then cannot use it.
    return value if INTERPRETED else triton.language.constexpr(value)


def spread(items: int, lanes: int) -> tuple[int, int]:
    """How many programs `items` need, and how many each takes: `lanes`, on a GPU."""
    lanes = max(min(lanes * widening, triton.next_power_of_2(items)), lanes)
    return -(-items // lanes), lanes


def cells(frames: Tensor, side: int) -> tuple[int, int]:
    """How many rows and columns of squares cover (..., H, W) frames."""
    return -(-frames.shape[-2] // side), -(-frames.shape[-1] // side)


def dense(*tensors: Tensor) -> list[Tensor]:
    """Tensors that a kernel may index with no strides."""
    return [tensor.contiguous() for tensor in tensors]


def by_sample(tensor: Tensor) -> tuple[Tensor, int]:
    """A tensor whose samples are each `dense`, and their stride, as arguments."""
    tensor = tensor if tensor[0].is_contiguous() else tensor.contiguous()
    return tensor, tensor.stride(0)


def strided(frames: Tensor) -> tuple[Any, ...]:
    """A tensor and its strides, as arguments."""
    return frames, *frames.stride()


def launch(program: Any, count: int, *args: Any, **constants: Any) -> None:
    """Start `count` programs on the current stream of the first argument's device.

    Products and sums are rounded one by one, as in the torch ops, unless `enable_fp_fusion` is set.
    `maxnreg` is for kernels in which NVIDIA's assembler would rather spill than use more registers.
    """
    if torch.version.hip:
        constants.pop("maxnreg", None)
    try:
        with _interpreter if INTERPRETED else torch.cuda.device_of(args[0]):
            program[(count,)](*args, **{"enable_fp_fusion": False} | constants)
    except Exception as error:  # from the compiler, the assembler, the C compiler or the driver
        raise LaunchError(f"{program.__name__} failed: {error}") from error


def launch_over(program: Any, items: int, lanes: int, *args: Any, **constants: Any) -> None:
    """`launch` for a kernel that ends in `count, LANES`: the items, and a program's share."""
    count, lanes = spread(items, lanes)
    launch(program, count, *args, items, LANES=lanes, **constants)
