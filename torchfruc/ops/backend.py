"""The one place that chooses between an op's torch code and its twins."""

import contextlib
import functools
import importlib
import importlib.util
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torchfruc.ops.tracking import transformed
from torchfruc.private import is_in_torch_dispatch_mode
from torchfruc.tables import capturing, is_gpu

_BACKENDS = ("auto", "torch", "numba", "triton")
_FOLDERS = {"numba": "cpu", "triton": "gpu"}
_backend = ContextVar("backend", default="auto")

_passed: set[tuple[torch.device, str, torch.dtype]] = set()  # Triton twins that "auto" may use
_failed: set[torch.device] = set()  # where one did not work, so that it uses none
_checking = threading.Lock()


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Choose the implementation of the ops, in this thread, for the length of a `with` block.

    Args:
        name: `"auto"` runs CPU tensors on the Numba kernels, CUDA and ROCm tensors on the Triton
            kernels if those pass a check on first use, and all others on the torch ops. `"torch"`
            never uses the kernels. `"numba"` and `"triton"` raise where they cannot run.

    Example:
        >>> import torch, torchfruc
        >>> frame = torch.rand(3, 32, 32)
        >>> with torchfruc.use_backend("torch"):
        ...     torchfruc.interpolate(frame, frame).equal(frame)
        True
    """
    if name not in _BACKENDS:
        raise ValueError(f"Unknown back end {name!r}. Choose one of {', '.join(_BACKENDS)}.")
    if name in _FOLDERS and (problem := (_kernel_problem if name == "numba" else _gpu_problem)()):
        raise RuntimeError(f"{problem} Fix that, or use the back end 'auto' or 'torch'.")
    token = _backend.set(name)
    try:
        yield
    finally:
        _backend.reset(token)


def current_backend() -> str:
    """The name that this thread last gave to `use_backend`."""
    return _backend.get()


@functools.cache
def _kernel_problem() -> str | None:
    try:
        numba = importlib.import_module("numba")
        kernels("runtime.arrays"), kernels("runtime.tasks")  # these extend Numba from within
    except (ImportError, OSError, AttributeError) as error:
        return f"The CPU kernels need Numba, which failed to load ({error})."
    return (
        "The CPU kernels are off: NUMBA_DISABLE_JIT is set." if numba.config.DISABLE_JIT else None
    )


@functools.cache
def _gpu_problem() -> str | None:
    try:
        importlib.import_module("triton")
    except (ImportError, OSError) as error:
        return f"The GPU kernels need Triton, which failed to load ({error})."
    return None


def _chosen(device: torch.device) -> str:
    """The back end that tensors on `device` go to now."""
    backend = _backend.get()
    if backend == "numba" and device.type != "cpu":
        raise RuntimeError(
            f"The 'numba' back end takes CPU tensors, got {device}. Move them with .cpu(), or "
            "use the back end 'auto'."
        )
    if backend == "triton" and not kernels("runtime.launching", "triton").runs_on(device):
        raise RuntimeError(
            f"The 'triton' back end takes CUDA and ROCm tensors, got {device}. Move them with "
            ".cuda(), or use the back end 'auto'. It takes CPU tensors, slowly, if "
            "TRITON_INTERPRET=1 is set before Python starts."
        )
    if backend != "auto":
        return backend
    if is_gpu(device):
        usable = not _gpu_problem() and _trusted(device, "luma", torch.float32)
        return "triton" if usable else "torch"
    if device.type != "cpu":
        return "torch"
    if problem := _kernel_problem():
        warnings.warn(f"{problem} Using the slower torch ops.", RuntimeWarning, stacklevel=1)
    return "torch" if problem else "numba"


def _trusted(device: torch.device, name: str, dtype: torch.dtype) -> bool:
    """Whether the Triton twin of an op builds on `device` and agrees with the torch code."""
    key = device, name, dtype
    # The check waits for the device, which a graph cannot.
    if key not in _passed and device not in _failed and not capturing(device):
        # A new thread is free of the caller's autocast, inference mode, transforms and tracers.
        with _checking, ThreadPoolExecutor(1) as thread:
            error = thread.submit(_check, device, name, dtype).exception()
        if isinstance(error, torch.OutOfMemoryError):
            raise error
        if error:
            _give_up(device, error)
        else:
            _passed.add(key)
    return key in _passed and device not in _failed


def _check(device: torch.device, name: str, dtype: torch.dtype) -> None:
    importlib.import_module("torchfruc.ops.selfcheck").check_twin(device, name, dtype)


def _give_up(device: torch.device, error: BaseException) -> None:
    if device not in _failed:
        _failed.add(device)
        warnings.warn(
            f"The Triton kernels do not work on {device} ({type(error).__name__}: {error}). Using "
            "the slower torch ops.",
            RuntimeWarning,
            stacklevel=1,
        )


def uses_kernels(device: torch.device) -> bool:
    """Whether tensors on `device` go to kernels now, Numba's or Triton's."""
    return _chosen(device) != "torch"


def kernels(module: str, backend: str = "numba") -> ModuleType:
    """A module of a back end's folder in `torchfruc.kernels`. Its compiler loads on first use."""
    return importlib.import_module(f"torchfruc.kernels.{_FOLDERS[backend]}.{module}")


@functools.cache
def _exists(module: str, backend: str) -> bool:
    return importlib.util.find_spec(f"torchfruc.kernels.{_FOLDERS[backend]}.{module}") is not None


def kernel_for(module: str, name: str, device: torch.device) -> Callable[..., Any] | None:
    """The twin of the op `name` in `torchfruc.ops.<module>` that `device` is to run now, if any."""
    backend = _chosen(device)
    if backend == "torch" or not _exists(module, backend):
        return None
    if backend == "triton" and _backend.get() == "auto":
        return functools.partial(_attempt, module, name)
    return getattr(kernels(module, backend), name, None)


def _attempt(module: str, name: str, *args: Any, **options: Any) -> Any:
    """Run a Triton twin if it passes its check and starts, and otherwise the torch code."""
    op, device = f"{name}_adjoint" if module.endswith("adjoint") else name, args[0].device
    if _trusted(device, op, args[0].dtype):
        try:
            return getattr(kernels(module, "triton"), name)(*args, **options)
        except kernels("runtime.launching", "triton").LaunchError as error:  # of another variant
            _give_up(device, error)
    with use_backend("torch"):
        result = getattr(torch.ops.torchfruc, op)(*args)
    return result if options.get("out") is None else options["out"].copy_(result)


def unwatched(*tensors: Tensor) -> bool:
    """Whether these are real tensors for kernels, and neither autograd nor a tracer is watching."""
    return (
        not (torch.compiler.is_compiling() or torch.jit.is_tracing() or is_in_torch_dispatch_mode())
        and not transformed()
        and all(type(x) is Tensor and not x.requires_grad for x in tensors)
        and uses_kernels(tensors[0].device)
    )


def plain(*tensors: Tensor) -> bool:
    """Whether these are `unwatched` tensors for the CPU kernels."""
    return unwatched(*tensors) and _chosen(tensors[0].device) == "numba"
