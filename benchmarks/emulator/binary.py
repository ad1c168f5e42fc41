"""A built kernel, disassembled and translated."""

import ctypes
import re

import numpy as np
import triton

from emulator.machine import CORE, library, output
from emulator.operands import Operands, is_predicate, register
from emulator.warps import form

LOAD_CYCLES = 33  # for a load that hits L1
OTHER_CYCLES = 18  # for any other result that is awaited

# The instructions that steer a warp, by the numbers that machine.h gives them.
BRANCH, RETURN, EXIT, DIVERGE, BREAK, CONVERGE, BARRIER, WARP_SYNC, NOTHING = range(1, 10)
FLOW = {
    "BRA": BRANCH,
    "CALL": BRANCH,
    "RET": RETURN,
    "EXIT": EXIT,
    "BSSY": DIVERGE,
    "BREAK": BREAK,
    "BSYNC": CONVERGE,
    "BAR": BARRIER,
    "WARPSYNC": WARP_SYNC,
    "NOP": NOTHING,
    "YIELD": NOTHING,
    "DEPBAR": NOTHING,
}

_BANK_WORDS = 1024  # of constant bank 0, which holds the arguments. Bank 2's literals follow it.
# A label, or an instruction's guard, opcode, operands and the two halves of its encoding.
_LINE = re.compile(
    r"^(\S+):$|/\*\w{4,}\*/\s+(?:@(\S+) )?(\S+) ?(.*?) ?;\s+/\* (0x\w+) \*/\s+/\* (0x\w+) \*/", re.M
)
_addresses: dict[str, int] = {}  # of the forms that have been compiled


class Binary:
    """A cubin, ready to run.

    Attributes:
        registers: How many a thread uses.
        opcodes: That of each instruction, without its modifiers.
        code: Each instruction as the 20 words of an `Instruction` of machine.h.
        constants: Room for the arguments, and then every literal.
    """

    def __init__(self, cubin: bytes) -> None:
        tools = triton.knobs.nvidia
        sass = output(cubin, tools.nvdisasm.path, "-c", "-hex").read_text()
        usage = output(cubin, tools.cuobjdump.path, "--dump-resource-usage").read_text()
        self.registers = int(re.search(r"REG:(\d+)", usage)[1])
        assert int(re.search(r"STACK:(\d+)", usage)[1]) < 2048, "it spills too much"
        constants = [0] * _BANK_WORDS + (_literals(cubin) if "c[0x2]" in sass else [])

        lines = []
        labels = {}
        for label, *line in _LINE.findall(sass):
            if label:
                labels[label] = len(lines)
            else:
                lines.append(line)
        self.opcodes = [line[1].split(".")[0] for line in lines]

        self.code = np.zeros((len(lines), 20), np.uint32)
        forms = {}
        for pc, (guard, opcode, text, low, high) in enumerate(lines):
            op = self.opcodes[pc]
            operands = re.split(r"\s*,\s*|\s+(?=`)", text.replace(".reuse", ""))
            emit = Operands(constants, {0: 0, 2: _BANK_WORDS}, int(low, 16) >> 32)
            flow = WARP_SYNC if opcode == "BRA.DIV" else FLOW.get(op, 0)
            if flow:
                emit.slots = _flow_slots(flow, operands, labels)
            else:
                forms[pc] = form(opcode, operands, emit)
            fields = [flow, *_scheduling(op, guard, int(high, 16)), *emit.slots]
            self.code[pc, 2 : 2 + len(fields)] = fields  # the first two words point to the form
            self.code[pc, 19] = op == "LDG"

        _compile(set(forms.values()))
        self.code.view(np.uint64)[list(forms), 0] = [_addresses[code] for code in forms.values()]
        self.constants = np.array([*constants, 0], np.uint32)


def _literals(cubin: bytes) -> list[int]:
    elf = output(cubin, triton.knobs.nvidia.cuobjdump.path, "--dump-elf").read_text()
    bank = re.search(r"^\.nv\.constant2\S*\s+((?:0x\w+\s+)+)", elf, re.M)
    return [int(word, 16) for word in bank[1].split()] if bank else []


def _flow_slots(flow: int, operands: list[str], labels: dict[str, int]) -> list[int]:
    """Return an instruction's target, its condition's register, and whether that is negated."""
    condition = next(filter(is_predicate, operands), "PT")
    target = 0
    if flow == BRANCH:
        target = labels[operands[-1].strip("`()")]
    elif flow in (RETURN, DIVERGE, BREAK, CONVERGE):  # the number of a register or a barrier
        target = int(operands[0 if condition == "PT" else 1][1:])
    return [target, register(condition.lstrip("!")), condition[0] == "!"]


def _scheduling(op: str, guard: str, high_word: int) -> list[int]:
    """Return the fields of an `Instruction` from `guard` to `uniform`."""
    control = high_word >> 41
    stall = max(control & 15, 1)
    scoreboard_set = control >> 5 & 7
    scoreboards_awaited = control >> 11 & 63
    latency = LOAD_CYCLES if op == "LDG" else OTHER_CYCLES
    is_uniform = op[0] == "U" or op == "S2UR"
    predicate = register(guard.lstrip("!") or "PT"), guard.startswith("!")
    return [*predicate, stall, scoreboard_set, scoreboards_awaited, latency, is_uniform]


def _compile(forms: set[str]) -> None:
    """Compile the forms that are new, and note their addresses."""
    library(CORE)  # which they link to
    new = sorted(forms - set(_addresses))
    if not new:
        return
    head = "(Warp *restrict w, const u32 *restrict o, const u32 *restrict m, const u32 *restrict c)"
    built = library("\n".join(f"void f{k}{head} {{ {code} }}" for k, code in enumerate(new)))
    for k, code in enumerate(new):
        _addresses[code] = ctypes.cast(built[f"f{k}"], ctypes.c_void_p).value
