"""What a call asks of a GPU, found without one: its launches, their traffic and their registers."""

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
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import KernelInterface

import torchfruc
from torchfruc.kernels.gpu.runtime import launching

TARGETS = {f"sm_{arch}": GPUTarget("cuda", arch, 32) for arch in (75, 80, 90, 120)}
TARGETS["gfx942"] = GPUTarget("hip", "gfx942", 64)

_NO_WORK = ("aten::empty", "aten::new_empty", "aten::_unsafe_view", "prim::")


class Launch(NamedTuple):
    """A Triton `kernel`, or a torch op if that is None, with its arguments."""

    name: str
    kernel: Any
    args: tuple[Any, ...]
    options: dict[str, Any]

    @property
    def traffic(self) -> int:
        """The bytes of every tensor that it reads or writes."""
        tensors = filter(torch.is_tensor, tree_leaves((self.args, self.options)))
        return sum({(x.data_ptr(), x.shape): x.nbytes for x in tensors}.values())


class _Recorder(TorchDispatchMode):
    """Notes torch's own launches, inside the custom ops too."""

    def __init__(self) -> None:
        super().__init__()
        self.launches: list[Launch] = []

    def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), options: Any = None) -> Any:
        options = options or {}
        if op.namespace == "torchfruc":
            with self:
                return op.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args, **options)
        result = op(*args, **options)
        uploads = op is torch.ops.aten.lift_fresh.default
        if uploads or not (op.is_view or op.name().startswith(_NO_WORK)):
            self.launches.append(Launch(op.name(), None, (*args, result), options))
        return result


def record(work: Callable[[], object]) -> list[Launch]:
    """What `work` launches on the Triton back end. No kernel runs, so CPU tensors will do."""
    recorder = _Recorder()

    def noting(kernel: Any, _grid: Any) -> Callable[..., None]:
        name = kernel.__name__.lstrip("_")
        return lambda *args, **options: recorder.launches.append(
            Launch(name, kernel, args, options)
        )

    with (
        mock.patch.object(KernelInterface, "__getitem__", noting),
        mock.patch.multiple(launching, runs_on=lambda _: True, widening=1),
        mock.patch("torchfruc.ops.backend.is_in_torch_dispatch_mode", lambda: False),
        torchfruc.use_backend("triton"),
        recorder,
    ):
        work()
    return recorder.launches


def build(launch: Launch, target: str) -> Any:
    """Compile a kernel as starting it on `target` would. The interpreter must be off."""
    driver = SimpleNamespace(
        get_current_device=lambda: target,
        get_current_stream=lambda _: None,
        get_current_target=lambda: TARGETS[target],
    )
    with mock.patch("triton.runtime.jit.driver", SimpleNamespace(active=driver)):
        return launch.kernel.run(*launch.args, grid=(1,), warmup=True, **launch.options)


def resources(built: Any) -> tuple[int, int]:
    """A thread's registers, and the bytes that it spills."""
    if "cubin" not in built.asm:
        found = (
            re.search(rf"\.vgpr_{key}:\s+(\d+)", built.asm["amdgcn"])
            for key in ("count", "spill_count")
        )
        registers, spilled = (int(match[1]) for match in found)
        return registers, 4 * spilled
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(built.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", path]
        usage = dict(re.findall(r"(\w+):(\d+)", subprocess.check_output(command, text=True)))
    return int(usage["REG"]), int(usage["STACK"]) + int(usage["LOCAL"])
