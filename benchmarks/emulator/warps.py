"""The C for an instruction of a whole warp."""

import re

from emulator.floats import float_form
from emulator.integers import integer_form
from emulator.machine import ZERO
from emulator.operands import Operands, register


def warp_form(op: str, mods: list[str], args: list[str], emit: Operands) -> str | None:
    """Return the C for a use of memory or an exchange between lanes, or else None."""
    kind = next((mod.lower() for mod in mods if re.fullmatch(r"[US](8|16)", mod)), "u32")
    words = 4 if "128" in mods else 2 if "64" in mods else 1
    size = words * int(kind[1:]) // 8
    load = op.startswith("LD")
    if op in ("LDG", "STG", "RED", "LDS", "STS", "LDSM", "LDL", "STL"):
        code = f"u64 at[32]; LANES at[l] = {emit.address(args[load])};"
        at = emit.slot(register(args[not load], load))
        data = f"w->r[{at} + (k & -({at} != {ZERO}))][l]"
        if op in ("LDG", "STG", "RED"):
            code += f"if (!reach(w, at, m, {size}, {int(load)})) return;"
        elif op in ("LDL", "STL"):  # spills
            code += "LANES at[l] = (u64)w->local[l] + at[l] % 2048;"
        elif op == "LDSM":  # 8x8 matrices from shared memory
            if "MT88" in mods:  # transposed, which no kernel of ours needs
                return None
            count = int(mods[-1]) if mods[-1] in "24" else 1
            source = "*(u32 *)(w->shared + (u32)at[8 * k + l / 4] + l % 4 * 4)"
            return f"{code} ACTIVE for (int k = 0; k < {count}; k++) {data} = {source};"
        else:
            code += f"ACTIVE if ((u64)(u32)at[l] + {size} > w->shared_size)"
            code += "{ w->tally->fault = BAD_SHARED; return; }"
            code += "LANES at[l] = (u32)at[l] + (u64)w->shared;"
        if op == "RED":  # an atomic whose result is not read
            kind = "u64" if words == 2 else "s32" if "S32" in mods else "u32"
            value = "*p + v" if "ADD" in mods else f"{mods[1]}(*p, v)"
            given = emit.bits(args[1], words == 2)
            return f"{code} ACTIVE {{ {kind} *p = (void *)at[l], v = {given}; *p = {value}; }}"
        place = f"(({kind} *)at[l])[k]"
        move = f"{data} = {place}" if load else f"{place} = {data}"
        return f"{code} ACTIVE for (int k = 0; k < {words}; k++) {move};"
    if op == "SHFL":
        code = f"u32 v[32]; LANES v[l] = {emit.bits(args[2])};"
        code += f"LANES {{ s32 b = {emit.bits(args[3])} & 31, k = {emit.bits(args[4])};"
        code += "s32 s = k >> 8 & 31, end = l & s | k & 31 & ~s;"
        lane = {"BFLY": "l ^ b", "UP": "l - b", "DOWN": "l + b", "IDX": "l & s | b & ~s"}[mods[0]]
        code += f"s32 j = {lane}, ok = j {'>=' if mods[0] == 'UP' else '<='} end;"
        return code + emit.put(args[1], "v[ok ? j : l]") + emit.put(args[0], "ok") + "}"
    if op in ("REDUX", "R2UR"):
        how = mods[0] if mods else "FIRST"
        step = {"SUM": "(u32)t + v", "OR": "t | v", "FIRST": "t"}.get(how, f"{how}(t, v)")
        code = f"{'s' if 'S32' in mods else 'u'}32 t = 0, v, n = 0;"
        code += f"ACTIVE {{ v = {emit.bits(args[1])}; t = n++ ? {step} : v; }}"
        return f"{code} LANES w->r[{emit.slot(register(args[0], True))}][l] = t;"
    return None


def form(opcode: str, operands: list[str], emit: Operands) -> str:
    """Return the C for one instruction of a warp."""
    op, *mods = opcode.removeprefix("U").split(".")
    if code := warp_form(op, mods, operands, emit):
        return code
    code = integer_form(op, mods, operands, emit)
    if code is None:
        code = float_form(op, mods, operands, emit)
    if code is None:
        raise NotImplementedError(f"{opcode} {', '.join(operands)}")
    for mod, way in (("RP", "UPWARD"), ("RM", "DOWNWARD"), ("RZ", "TOWARDZERO")):
        if mod in mods:
            return f"fesetround(FE_{way}); LANES {{ {code} }} fesetround(FE_TONEAREST);"
    return f"LANES {{ {code} }}"
