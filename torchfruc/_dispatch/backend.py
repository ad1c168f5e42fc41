"""The one place that chooses between an op's torch code and its kernels.

An op's kernels are called its twins. They lie at the op's own path under `_kernels/cpu` (Numba) and
`_kernels/gpu` (Triton), and are imported on first use. Besides the back ends that users can name
there is `"host"`: the CPU's kernels, run on copies of another device's tensors.
"""

import contextlib
import functools
import importlib
import importlib.util
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torchfruc._dispatch import trials
from torchfruc._utils import tables
from torchfruc._utils.errors import CompileError
from torchfruc._utils.forks import no_fork
from torchfruc._utils.tables import capturing, is_gpu
from torchfruc._utils.torch_internals import is_in_torch_dispatch_mode, profiler_active, transformed

_BACKENDS = ("auto", "torch", "numba", "triton")
_FOLDERS = {"numba": "cpu", "host": "cpu", "triton": "gpu"}
_backend = ContextVar("backend", default="auto")
_TRACED = ("meta", "lazy", "xla")  # devices whose tensors have no values to hand over yet
_refused: set[tuple[str, str]] = set()  # the CPU twins that Numba could not compile


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Choose the implementation of the ops, in this thread, for the length of a `with` block.

    Every back end gives the same vectors, and pixels within one level.

    Args:
        name: `"auto"` runs CUDA and ROCm tensors on the Triton kernels, if those pass a check on
            first use. It runs all others on the CPU's Numba kernels, and returns the results on
            their own device. `"torch"` never uses the kernels. `"numba"` and `"triton"` raise
            where they cannot run.

    Returns:
        A context manager.

    Example:
        >>> import torch, torchfruc
        >>> frame = torch.rand(3, 32, 32)
        >>> with torchfruc.use_backend("torch"):
        ...     torchfruc.interpolate(frame, frame).equal(frame)
        True
    """
    if name not in _BACKENDS:
        raise ValueError(f"Unknown back end {name!r}. Choose one of {', '.join(_BACKENDS)}.")
    if name in ("numba", "triton"):
        problem = _kernel_problem() if name == "numba" else _gpu_problem()
        if problem:
            raise RuntimeError(f"{problem} Fix that, or use the back end 'auto' or 'torch'.")
    token = _backend.set(name)
    try:
        yield
    finally:
        _backend.reset(token)


def current_backend() -> str:
    """Return the name that this thread last gave to `use_backend`."""
    return _backend.get()


@functools.cache
def _kernel_problem() -> str | None:
    """Return why the CPU kernels cannot run, or None if they can."""
    try:
        with no_fork:
            numba = importlib.import_module("numba")
        kernels("runtime.arrays")  # it extends Numba from within
    except Exception as error:  # a later Numba may break in any way
        return f"The CPU kernels need Numba, which failed to load ({error})."
    if numba.config.DISABLE_JIT:
        return "The CPU kernels are off: NUMBA_DISABLE_JIT is set."
    return None


@functools.cache
def _gpu_problem() -> str | None:
    """Return why the GPU kernels cannot run, or None if they can."""
    try:
        importlib.import_module("triton")
    except (ImportError, OSError) as error:
        return f"The GPU kernels need Triton, which failed to load ({error})."
    return None


def _chosen(device: torch.device) -> str:
    """Return the back end that tensors on `device` go to now."""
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
        return _without_triton(device) if _gpu_problem() else "triton"
    if device.type != "cpu":
        return _without_triton(device)
    if problem := _kernel_problem():
        warnings.warn(f"{problem} Using the slower torch ops.", RuntimeWarning, stacklevel=1)
        return "torch"
    return "numba"


def _without_triton(device: torch.device) -> str:
    """Return the back end for an accelerator that Triton does not serve.

    The torch ops make so many launches that the CPU's kernels are quicker, copies included. But
    they need real values, and a CUDA graph cannot record them.
    """
    is_fake = device.type == "cuda" and not is_gpu(device)
    if is_fake or device.type in _TRACED or capturing(device) or _kernel_problem():
        return "torch"
    return "host"


def uses_kernels(device: torch.device) -> bool:
    """Return whether tensors on `device` go to kernels now, Numba's or Triton's."""
    return _chosen(device) != "torch"


def uses_triton(device: torch.device) -> bool:
    """Return whether tensors on `device` go to Triton's kernels now."""
    return _chosen(device) == "triton"


@functools.cache
def kernels(module: str, backend: str = "numba") -> ModuleType:
    """Import a module from a back end's folder in `_kernels`. Its compiler loads on first use."""
    with no_fork:
        return importlib.import_module(f"torchfruc._kernels.{_FOLDERS[backend]}.{module}")


@functools.cache
def _exists(module: str, backend: str) -> bool:
    with no_fork:
        return bool(importlib.util.find_spec(f"torchfruc._kernels.{_FOLDERS[backend]}.{module}"))


def only_kernels(device: torch.device) -> bool:
    """Return whether no op on `device` will need the memory of its torch code."""
    if _backend.get() == "auto" and _refused and not is_gpu(device):
        return False
    if _backend.get() == "auto" and trials.has_failures(device):
        return _without_triton(device) == "host"
    return uses_kernels(device)


def kernel_for(module: str, name: str, device: torch.device) -> Callable[..., Any] | None:
    """Return the twin of `torchfruc.ops.<module>.<name>` that `device` is to run now, if any."""
    backend = _chosen(device)
    if backend == "torch" or not _exists(module, backend):
        return None
    if backend == "numba" and (module, name) in _refused and _backend.get() == "auto":
        return None
    if backend == "host":
        return functools.partial(_run_without_triton, module, name)
    if backend == "triton" and _backend.get() == "auto":
        return functools.partial(_try_triton, module, name)
    return getattr(kernels(module, backend), name, None)


def give_up(module: str, name: str, error: CompileError) -> None:
    """Leave an op to its torch code from now on, unless the user asked for the kernels."""
    if _backend.get() != "auto":
        raise error
    _refused.add((module, name))
    warnings.warn(f"{error} Using the slower torch ops for it.", RuntimeWarning, stacklevel=1)


def cpu_shortcut(module: str, name: str, frames: Sequence[Tensor], *args: Any) -> Any:
    """Call a CPU kernel that is no op's twin, but saves its caller some work.

    Returns:
        What the kernel gives for `args`, or None unless `frames` are eager tensors for Numba.
    """
    if uses_numba(*frames) and (kernel := kernel_for(module, name, frames[0].device)):
        try:
            return kernel(*args)
        except CompileError as error:
            give_up(module, name, error)
    return None


def _op_name(module: str, name: str) -> str:
    return f"{name}_adjoint" if module.endswith("adjoint") else name


def _try_triton(module: str, name: str, *args: Any) -> Any:
    """Run a Triton twin if it passes its check and starts."""
    op = _op_name(module, name)
    device = args[0].device
    if trials.trusted(device, op, args[0].dtype):
        try:
            return getattr(kernels(module, "triton"), name)(*args)
        except kernels("runtime.launching", "triton").LaunchError as error:
            # The check passed, but these arguments need another build of the kernel.
            trials.note_failure(device, op, error)
    return _run_without_triton(module, name, *args)


def _run_without_triton(module: str, name: str, *args: Any) -> Any:
    """Run an op that has no kernels on its device: on the CPU's, or else on its torch code."""
    op = getattr(torch.ops.torchfruc, _op_name(module, name))
    device = args[0].device
    result = None
    if _without_triton(device) == "host" and (module, name) not in _refused:
        tables.bypassed.add(device)
        try:
            with use_backend("numba"):
                result = op(*(x.detach().cpu() if isinstance(x, Tensor) else x for x in args))
        except CompileError as error:
            give_up(module, name, error)
    if result is None:
        with use_backend("torch"):
            result = op(*args)
    return result.to(device) if isinstance(result, Tensor) else tuple(x.to(device) for x in result)


def is_eager(*args: Any) -> bool:
    """Return whether all tensors among `args` are plain ones that nothing in torch is watching.

    The watchers are autograd, `torch.func`, the tracers, dispatch modes and the profiler.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if is_in_torch_dispatch_mode() or transformed() or profiler_active():
        return False
    for arg in args:
        if type(arg) is Tensor:
            if arg.requires_grad:
                return False
        elif not isinstance(arg, int) and isinstance(arg, Tensor):  # the first test is the quicker
            return False
    return True


def uses_numba(*tensors: Tensor) -> bool:
    """Return whether these are `is_eager` tensors that go to the CPU kernels."""
    return is_eager(*tensors) and tensors[0].is_cpu and _chosen(tensors[0].device) == "numba"


def known_all_false(flags: Tensor) -> bool:
    """Return whether all (N,) flags are False, if they can be read with no wait or graph break."""
    return uses_numba(flags) and not any(flags.tolist())
