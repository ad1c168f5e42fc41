"""The full search beside the most that this processor's SAD instruction can do."""

from functools import partial

import numpy as np
from reporting import best_of, seconds, use_threads
from torch import Tensor

from torchfruc import ops
from torchfruc.kernels.cpu.runtime.compiler import Kernel, inline
from torchfruc.kernels.cpu.runtime.simd import (
    LEVEL,
    REGISTER,
    Lanes,
    address,
    load,
    quad_sad,
    reinterpret,
    sad,
    store,
)
from torchfruc.kernels.cpu.runtime.threads import run

STEPS = 1 << 19
QUADS = LEVEL == "avx512"  # the instruction that the 8x8 search uses there does twice the work


@inline
def step(a: Lanes, b: Lanes) -> Lanes:
    if QUADS:
        return reinterpret(quad_sad(a, b), np.uint8)
    return reinterpret(sad(a, b), np.uint8)


@Kernel
def spin(queue: np.ndarray, scratch: np.ndarray, steps: int) -> None:
    """Twelve independent chains of SADs, in registers."""
    at = address(scratch)
    x = load(at, REGISTER)
    a, b, c, d, e, f = x + 1, x + 2, x + 3, x + 4, x + 5, x + 6
    g, h, i, j, k, m = x + 7, x + 8, x + 9, x + 10, x + 11, x + 12
    for _ in range(steps):
        a, b, c, d, e, f = step(a, x), step(b, x), step(c, x), step(d, x), step(e, x), step(f, x)
        g, h, i, j, k, m = step(g, x), step(h, x), step(i, x), step(j, x), step(k, x), step(m, x)
    store(at, a + b + c + d + e + f + g + h + i + j + k + m)


def search_rates(clip: Tensor) -> tuple[float, dict[str, float]]:
    """Absolute differences a second on one thread: the peak, and each search of a grey clip."""
    use_threads(1)
    a, b = clip[:-1], clip[1:]
    jobs = {
        "peak": (partial(run, spin, 1, STEPS, scratch=64), 12 * STEPS * REGISTER * (1 + QUADS)),
        "unilateral search, 8x8": (partial(ops.unilateral_search, a, b), a.numel() * 33**2),
        "bilateral search, 16x16": (partial(ops.bilateral_search, a, b), a.numel() * 17**2),
    }
    best = best_of(5, {name: partial(seconds, job) for name, (job, _) in jobs.items()})
    rates = {name: differences / best[name] for name, (_, differences) in jobs.items()}
    return rates.pop("peak"), rates
