"""What Triton takes for CUDA's driver. It stays in place, so use it in a process of its own."""

import collections
import contextlib
import ctypes
import struct
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import triton
from triton.backends.compiler import GPUTarget

import torchfruc
from emulator.binary import Binary
from emulator.costs import Launch
from emulator.machine import CORE, library
from torchfruc._kernels.gpu.runtime import launching

_FAULTS = "a bad global address", "a bad shared address", "a deadlock or an endless loop"
_ARGUMENTS_AT = 0x160  # in constant bank 0, on sm_80

launches: list[Launch] = []


class Launcher:
    """In place of Triton's `CudaLauncher`. It notes each launch in `launches`."""

    def __init__(self, source: Any, metadata: Any) -> None:
        function = source.fn.fn
        self.name = f"{function.__module__.split('.')[-1]}.{function.__name__.lstrip('_')}"
        self.signature = source.signature
        self.metadata = metadata

    def __call__(self, programs: int, y: int, z: int, _: Any, binary: Binary, *rest: Any) -> None:
        assert programs < 2**31 and y == z == 1
        packed, extents = self._pack(rest[4:])  # metadata and hooks come before the arguments
        constants = binary.constants.copy()
        constants[_ARGUMENTS_AT // 4 :][: len(packed) // 4] = np.frombuffer(packed, np.uint32)
        ends = np.array([*extents, 0], np.uint64)
        counts = np.zeros((len(binary.code), 2), np.uint64)
        tally = np.zeros(6, np.uint64)
        arrays = binary.code, constants, ends, counts, tally
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
        library(CORE).run(*pointers, programs, self.metadata.num_warps, self.metadata.shared)
        fault, sampled, sectors, extra, cycles, longest = tally.tolist()
        if fault:
            raise RuntimeError(_FAULTS[fault - 1])

        issued = collections.Counter()
        active = collections.Counter()  # with some lane that is not masked
        for op, (times_issued, times_active) in zip(binary.opcodes, counts.tolist(), strict=True):
            issued[op] += times_issued
            active[op] += times_active
        scale = active["LDG"] / max(sampled, 1)  # only some programs count their sectors
        launch = Launch(
            name=self.name,
            programs=programs,
            warps=self.metadata.num_warps,
            registers=binary.registers,
            opcodes=issued,
            loads=active["LDG"],
            atomics=active["RED"],
            sectors=sectors * scale,
            replays=extra * scale / 4,
            cycles=cycles,
            longest=longest,
        )
        launches.append(launch)

    def _pack(self, args: tuple[Any, ...]) -> tuple[bytes, list[int]]:
        """Return the arguments as CUDA lays them out, and where each tensor starts and ends."""
        packed = b""
        extents = []
        for kind, value in zip(self.signature.values(), args, strict=True):
            if kind == "constexpr":
                continue
            if kind[0] == "*":
                steps = zip(value.shape, value.stride(), strict=True)
                span = 1 + sum((size - 1) * stride for size, stride in steps)
                if value.numel():
                    extents += [value.data_ptr(), value.data_ptr() + span * value.itemsize]
                value = value.data_ptr()
            raw = struct.pack({"i32": "i", "i64": "q", "fp32": "f"}.get(kind, "Q"), value)
            packed += bytes(-len(packed) % len(raw)) + raw  # each is aligned to its size
        return packed, extents


@contextlib.contextmanager
def emulated() -> Iterator[list[Launch]]:
    """Run CPU tensors on the Triton back end's sm_80 code. Yields the launches that are made."""
    utils = SimpleNamespace(
        load_binary=lambda _, cubin, *__: (None, Binary(cubin), 0, 0, 1024),
        get_device_properties=lambda _: {"max_shared_mem": 163 * 1024},
    )
    triton.runtime.driver.set_active(
        SimpleNamespace(
            get_current_device=lambda: 0,
            get_current_stream=lambda _: 0,
            get_current_target=lambda: GPUTarget("cuda", 80, 32),
            launcher_cls=Launcher,
            utils=utils,
        )
    )
    launches.clear()
    with mock.patch.object(launching, "runs_on", lambda _: True), torchfruc.use_backend("triton"):
        yield launches
