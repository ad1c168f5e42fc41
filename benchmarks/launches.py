"""What a call asks of a GPU, found without one: its launches, their traffic and their builds."""

import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.backends.compiler import GPUTarget
from triton.runtime.interpreter import InterpretedFunction
from triton.runtime.jit import KernelInterface

import torchfruc
from torchfruc._kernels.gpu.runtime import launching

TARGETS = {f"sm_{arch}": GPUTarget("cuda", arch, 32) for arch in (75, 80, 90, 120)}
TARGETS["gfx942"] = GPUTarget("hip", "gfx942", 64)

# The class that starts kernels. In older Triton, interpreted ones do not share it with the others.
KERNEL_CLASS = InterpretedFunction if launching.INTERPRETED else KernelInterface

_NO_WORK = ("aten::empty", "aten::new_empty", "aten::_unsafe_view", "prim::")


class Launch(NamedTuple):
    """A Triton `kernel` with its number of programs, or a torch op if that is None."""

    name: str
    args: tuple[Any, ...]
    options: dict[str, Any]
    kernel: Any = None
    programs: int = 0

    @property
    def tensors(self) -> list[Tensor]:
        return list(filter(torch.is_tensor, tree_leaves((self.args, self.options))))

    @property
    def traffic(self) -> int:
        """The bytes of every tensor that it reads or writes."""
        return sum({id(x): x.nbytes for x in self.tensors}.values())


class _Recorder(TorchDispatchMode):
    """Notes torch's own launches, inside the custom ops too."""

    def __init__(self) -> None:
        super().__init__()
        self.launches: list[Launch] = []

    def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), options: Any = None) -> Any:
        options = options or {}
        if op.namespace == "torchfruc":  # run it as for real tensors, or its fake would answer
            with self:
                return op.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args, **options)
        if op is torch.ops.aten.is_set_to.default:  # which meta tensors lack
            a, b = ((x.untyped_storage(), x.storage_offset(), x.shape, x.stride()) for x in args)
            return a == b
        result = op(*args, **options)
        launch = Launch(op.name(), (*args, result), options)
        does_work = not (op.is_view or op.name().startswith(_NO_WORK))
        if does_work and any(x.is_meta for x in launch.tensors):
            self.launches.append(launch)
        return result


def record(work: Callable[[], object], backend: str = "triton") -> list[Launch]:
    """What `work` launches once it is warm. It must use meta tensors, which stand in for a GPU's.

    Those have no values, so anything that would wait for the device raises.
    """
    recorder = _Recorder()

    def noting(kernel: Any, grid: tuple[int]) -> Callable[..., None]:
        module = kernel.fn.__module__.removeprefix("torchfruc._kernels.gpu.")
        name = f"{module}.{kernel.__name__.lstrip('_')}"
        return lambda *args, **options: recorder.launches.append(
            Launch(name, args, options, kernel, *grid)
        )

    with (
        mock.patch.object(KERNEL_CLASS, "__getitem__", noting),
        mock.patch.multiple(launching, runs_on=lambda _: True, widening=1),
        mock.patch("torchfruc._dispatch.backend.is_in_torch_dispatch_mode", lambda: False),
        torchfruc.use_backend(backend),
        recorder,
    ):
        work()
        recorder.launches.clear()
        work()
    return recorder.launches


def build(launch: Launch, target: str) -> Any:
    """Compile a kernel as starting it on `target` would. The interpreter must be off."""
    driver = SimpleNamespace(
        get_current_device=lambda: target,
        get_current_stream=lambda _: None,
        get_current_target=lambda: TARGETS[target],
    )
    options = {k: v for k, v in launch.options.items() if k != "maxnreg" or "sm_" in target}
    with mock.patch.object(triton.runtime.driver, "_active", driver):
        return launch.kernel.run(*launch.args, grid=(1,), warmup=True, **options)


def spilled(built: Any) -> int:
    """The bytes of registers that a thread spills."""
    if "cubin" not in built.asm:
        usage = dict(re.findall(r"\.(vgpr\w+):\s+(\d+)", built.asm["amdgcn"]))
        return 4 * int(usage["vgpr_spill_count"])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(built.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", path]
        usage = dict(re.findall(r"(\w+):(\d+)", subprocess.check_output(command, text=True)))
    return int(usage["STACK"]) + int(usage["LOCAL"])
