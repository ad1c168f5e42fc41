"""Defining Triton kernels and starting them."""

import inspect
import threading
from collections.abc import Callable
from typing import Any

import torch
import triton
from torch import Tensor

from torchfruc._kernels.gpu.runtime.progress import announce_compilation

INTERPRETED: bool = triton.knobs.runtime.interpret

# The interpreter pays for each operation of each program, so it is given wider programs.
widening = 64 if INTERPRETED else 1
_interpreter_lock = threading.Lock()  # the interpreter keeps its state in globals

announce_compilation()


class LaunchError(RuntimeError):
    """A kernel could not be built or started."""


def runs_on(device: torch.device) -> bool:
    """Return whether kernels can be started on tensors of `device`."""
    return device.type == "cuda" or (INTERPRETED and device.type == "cpu")


def kernel(function: Callable[..., None]) -> Any:
    """Like `triton.jit`, but one build serves all sizes and addresses.

    Triton would otherwise build again whenever an argument is 1, or a multiple of 16.
    """
    parameters = inspect.signature(function).parameters.values()
    variable = [p.name for p in parameters if p.annotation is not triton.language.constexpr]
    return triton.jit(function, do_not_specialize=variable, do_not_specialize_on_alignment=variable)


def fixed(value: Any) -> Any:
    """Return a constant that kernels may read as a global. Its value is part of their cache key."""
    # The interpreter takes `constexpr - tensor` for a constant, and then cannot use it.
    return value if INTERPRETED else triton.language.constexpr(value)


def spread(items: int, lanes: int) -> tuple[int, int]:
    """Return how many programs `items` need, and how many each takes. On a GPU that is `lanes`."""
    widened = min(lanes * widening, triton.next_power_of_2(items))
    lanes = max(widened, lanes)
    return -(-items // lanes), lanes


def cells(frames: Tensor, side: int) -> tuple[int, int]:
    """Return how many rows and columns of squares cover (..., H, W) frames."""
    return -(-frames.shape[-2] // side), -(-frames.shape[-1] // side)


def dense(*tensors: Tensor) -> list[Tensor]:
    """Return the tensors made contiguous, so that a kernel may index them with no strides."""
    return [tensor.contiguous() for tensor in tensors]


def by_sample(tensor: Tensor) -> tuple[Tensor, int]:
    """Return two kernel arguments: a tensor whose samples are each contiguous, and their stride.

    Unlike `dense`, this spends no launch on copying a slice of a batch or an expanded sample.
    """
    if not tensor[0].is_contiguous():
        tensor = tensor.contiguous()
    return tensor, tensor.stride(0)


def strided(frames: Tensor) -> tuple[Any, ...]:
    """Return a tensor and each of its strides, as kernel arguments."""
    return frames, *frames.stride()


def launch(program: Any, count: int, *args: Any, **constants: Any) -> None:
    """Start a kernel on the current stream of the first argument's device.

    Args:
        program: The kernel.
        count: How many programs to start.
        args: The kernel's arguments, starting with a tensor.
        constants: Its `constexpr` arguments, and Triton's options. Products and sums are rounded
            one by one, as in the torch ops, unless `enable_fp_fusion` is set. `maxnreg` is for
            kernels in which NVIDIA's assembler would rather spill than use more registers.
    """
    constants.setdefault("enable_fp_fusion", False)
    if torch.version.hip:
        constants.pop("maxnreg", None)
    try:
        with _interpreter_lock if INTERPRETED else torch.cuda.device_of(args[0]):
            program[(count,)](*args, **constants)
    except Exception as error:  # from the compiler, the assembler, the C compiler or the driver
        raise LaunchError(f"{program.__name__} failed: {error}") from error


def launch_over(program: Any, items: int, lanes: int, *args: Any, **constants: Any) -> None:
    """Start enough programs for `items`, at `lanes` each.

    The kernel's last two parameters must be `count` and `LANES`, which are filled in here.
    """
    count, lanes = spread(items, lanes)
    launch(program, count, *args, items, LANES=lanes, **constants)
