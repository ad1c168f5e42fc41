"""The list of parts, and the process that runs one of them.

python -m gpu_check.parts NAME FINDINGS_FILE [--rehearse]
"""

import json
import sys
import warnings
from collections.abc import Callable, Iterator

import torch

from gpu_check import ordering, results, timing, tools
from gpu_check.findings import FAILED, Finding
from gpu_check.rig import Rig
from torchfruc._dispatch import backend, trials
from torchfruc._utils import tables

Part = Callable[[Rig], Iterator[Finding]]

# These spend their time compiling, so they run side by side. They fill the caches for the rest.
TOGETHER: list[Part] = [
    tools.tests,
    results.full_size,
    results.agreement,
    timing.cold_start,
    ordering.graphs,
    ordering.compiled,
]
# These need the GPU's time or memory for themselves.
ALONE: list[Part] = [ordering.streams, ordering.waits, timing.times, results.large, tools.memcheck]
PARTS = {part.__name__: part for part in TOGETHER + ALONE}


def without_fallback(part: Part, rig: Rig) -> Iterator[Finding]:
    """Yield a part's findings, and a failure if any op left the device's kernels.

    The parts use the back end `"auto"`, as users do. Its fallbacks give the right frames, so no
    comparison would notice them.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The Triton kernels|.*Using the slower torch ops")
        yield from part(rig)
    on_kernels = backend.uses_kernels if rig.rehearsal else backend.uses_triton
    fell_back = trials.has_failures(rig.device) or rig.device in tables.bypassed
    if fell_back or not on_kernels(rig.device):
        yield Finding("no fallback", FAILED, f"some ops did not run on the kernels of {rig.device}")


def main() -> None:
    name, path, *flags = sys.argv[1:]
    torch.manual_seed(0)
    with open(path, "w", encoding="utf-8") as file:
        for finding in without_fallback(PARTS[name], Rig("--rehearse" in flags)):
            print(json.dumps(finding), file=file, flush=True)  # at once, as the next may crash


if __name__ == "__main__":
    main()
