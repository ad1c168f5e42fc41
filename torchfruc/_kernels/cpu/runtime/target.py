"""The processor that Numba compiles for: this one, unless its environment variables say less."""

import llvmlite.binding as llvm
from numba import config


def _features() -> list[str]:
    """Return the instruction sets that Numba may use, in LLVM's form: "+avx2" and so on."""
    if config.CPU_FEATURES is not None:
        return config.CPU_FEATURES.split(",")
    try:
        found = llvm.get_host_cpu_features()
    except RuntimeError:
        return []
    allowed = [name for name in found if config.ENABLE_AVX or not name.startswith("avx")]
    return sorted(f"+{name}" for name in allowed if found[name])


def _level(triple: str, features: list[str]) -> str:
    if triple.startswith(("aarch64", "arm64")):
        return "neon"
    if "+avx512bw" in features:
        return "avx512"
    return "avx2" if "+avx2" in features else "portable"


_TRIPLE = llvm.get_process_triple()
_FEATURES = _features()

LEVEL = _level(_TRIPLE, _FEATURES)  # the family of SIMD instructions
REGISTER = {"avx512": 64, "avx2": 32}.get(LEVEL, 16)  # bytes in a SIMD register
# All that machine code depends on. It is part of each kernel's name in the cache.
MACHINE = _TRIPLE, config.CPU_NAME or llvm.get_host_cpu_name(), _FEATURES
