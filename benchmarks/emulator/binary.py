"""A built kernel, disassembled and translated."""

import ctypes
import re

import numpy as np
import triton

from emulator.machine import CORE, library, output
from emulator.operands import Operands, is_predicate, register
from emulator.warps import form

LOAD_CYCLES, OTHER_CYCLES = 33, 18  # for a load that hits L1, and other results that are awaited
# The instructions that steer a warp, by the numbers that `machine.c` knows them by.
FLOW = {"BRA": 1, "CALL": 1, "RET": 2, "EXIT": 3, "BSSY": 4, "BREAK": 5, "BSYNC": 6, "BAR": 7}
FLOW |= {"WARPSYNC": 8, "NOP": 9, "YIELD": 9, "DEPBAR": 9}

_LINE = re.compile(
    r"^(\S+):$|/\*\w{4,}\*/\s+(?:@(\S+) )?(\S+) ?(.*?) ?;\s+/\* (0x\w+) \*/\s+/\* (0x\w+) \*/", re.M
)
_forms: dict[str, int] = {}


class Binary:
    """A cubin, ready to run."""

    def __init__(self, cubin: bytes) -> None:
        tools = triton.knobs.nvidia
        sass = output(cubin, tools.nvdisasm.path, "-c", "-hex").read_text()
        usage = output(cubin, tools.cuobjdump.path, "--dump-resource-usage").read_text()
        elf = (
            output(cubin, tools.cuobjdump.path, "--dump-elf").read_text()
            if "c[0x2]" in sass
            else ""
        )
        self.registers = int(re.search(r"REG:(\d+)", usage)[1])
        assert int(re.search(r"STACK:(\d+)", usage)[1]) < 2048, "it spills too much"
        literals = re.search(r"^\.nv\.constant2\S*\s+((?:0x\w+\s+)+)", elf, re.M)
        constants = [0] * 1024 + [
            int(word, 16) for word in (literals[1].split() if literals else ())
        ]
        lines, labels = [], {}
        for label, *line in _LINE.findall(sass):
            labels.update({label: len(lines)}) if label else lines.append(line)
        self.opcodes = [line[1].split(".")[0] for line in lines]
        self.code, forms = np.zeros((len(lines), 20), np.uint32), {}
        for pc, (guard, opcode, text, low, high) in enumerate(lines):
            operands, op = (
                re.split(r"\s*,\s*|\s+(?=`)", text.replace(".reuse", "")),
                self.opcodes[pc],
            )
            x = Operands(constants, {0: 0, 2: 1024}, int(low, 16) >> 32)
            flow = 8 if opcode == "BRA.DIV" else FLOW.get(op, 0)
            if flow:
                flag = next(filter(is_predicate, operands), "PT")
                target = labels[operands[-1].strip("`()")] if flow == 1 else 0
                target = int(operands[flag != "PT"][1:]) if flow in (2, 4, 5, 6) else target
                x.slots = [target, register(flag.lstrip("!")), flag[0] == "!"]
            else:
                forms[pc] = form(opcode, operands, x)
            control = int(high, 16) >> 41  # stall, yield, scoreboards set, scoreboards awaited
            self.code[pc, 2 : 10 + len(x.slots)] = (
                *(flow, register(guard.lstrip("!") or "PT"), guard.startswith("!")),
                *(max(control & 15, 1), control >> 5 & 7, control >> 11 & 63),
                *(
                    LOAD_CYCLES if op == "LDG" else OTHER_CYCLES,
                    op[0] == "U" or op == "S2UR",
                    *x.slots,
                ),
            )
            self.code[pc, 19] = op == "LDG"
        library(CORE)
        if new := sorted(set(forms.values()) - set(_forms)):
            head = f"(Warp *restrict w, {', '.join(f'const u32 *restrict {x}' for x in 'omc')})"
            built = library(
                "\n".join(f"void f{k}{head} {{ {code} }}" for k, code in enumerate(new))
            )
            for k, code in enumerate(new):
                _forms[code] = ctypes.cast(built[f"f{k}"], ctypes.c_void_p).value
        self.code.view(np.uint64)[list(forms), 0] = [_forms[code] for code in forms.values()]
        self.constants = np.array([*constants, 0], np.uint32)
