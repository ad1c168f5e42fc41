"""The least time that a launch can take on an A100. The model is ours, not NVIDIA's.

A launch takes at least the longest of these:

    issue     4 warp instructions a cycle on each SM
    int       2 a cycle for integer adds, logic, shifts, comparisons, min, max and selects
    fma       2 a cycle for float32, and for IMAD, which shares that pipe
    xu, fp64  0.5 a cycle for conversions and reciprocals, and 1 for float64
    memory    1 load, store, atomic or shuffle a cycle, and 4 sectors of 32 bytes
    latency   a warp's own stalls, with every load hitting L1, over the programs that fit an SM

DRAM, cache misses, contention between atomics and gaps between launches are left out.
"""

import collections
import re
from dataclasses import dataclass

SMS = 108
HERTZ = 1.41e9
PIPES = {  # warp instructions a cycle on one SM, and their opcodes
    "int": (
        2,
        "IADD3|LOP3|SHF|LEA|[IF]SETP|[IF]MNMX|F?SEL|PRMT|IABS|VABSDIFF4|SGXT|MOV|P2R|R2P|PLOP3",
    ),
    "fma": (2, "IMAD|FFMA|FADD|FMUL|H[A-Z]+2"),
    "xu": (0.5, "MUFU|I2F|F2I|F2F|POPC"),
    "fp64": (1, "DADD|DMUL|DFMA|DSETP"),
    "memory": (1, "LDG|STG|RED|LDS|LDSM|STS|LDL|STL|SHFL"),
}


@dataclass
class Launch:
    """What one launch executed. Counts are of warp instructions."""

    name: str
    programs: int
    warps: int
    registers: int
    opcodes: collections.Counter
    loads: int  # from global memory, with some lane active
    atomics: int  # likewise
    sectors: float  # that the loads touch
    replays: float  # further cycles, for loads of more than four sectors
    cycles: int  # of all programs, each alone on an SM
    longest: int  # the cycles of the slowest program

    def times(self, copies: float) -> dict[str, float]:
        """Each limit in ms, for a batch of so many copies."""
        work = {"issue": self.opcodes.total() / 4}
        for pipe, (rate, pattern) in PIPES.items():
            count = sum(n for op, n in self.opcodes.items() if re.fullmatch(pattern, op))
            work[pipe] = count / rate
        work["memory"] += self.replays - (self.opcodes["LDG"] - self.loads)
        # Each quarter of an SM has 512 registers for a lane, which it hands out in eights.
        registers = -(-self.registers // 8) * 8
        fitting = min(4 * (512 // registers), 64) // self.warps
        cycles = {limit: n * copies / min(SMS, self.programs * copies) for limit, n in work.items()}
        cycles["latency"] = max(self.longest, self.cycles * copies / SMS / min(fitting, 32))
        return {limit: 1e3 * n / HERTZ for limit, n in cycles.items()}
