"""The C for one lane of an integer instruction."""

import re

from emulator.machine import PREDICATE
from emulator.operands import Operands, is_predicate


def _sum_form(op: str, mods: list[str], args: list[str], emit: Operands) -> str:
    """The instructions that end in the adder, with its carries."""
    sign = "u" if "U32" in mods or "U64" in mods else "s"
    out, *rest = args
    carries = []
    while is_predicate(rest[0]):
        carries.append(rest.pop(0))
    values = [v for v in rest if not is_predicate(v)]
    wide = op == "IMAD" and "WIDE" in mods
    incoming = "".join(f" + {emit.whole(v)}" for v in rest if is_predicate(v))
    if op == "IMAD" and (wide or "HI" in mods):
        factors = " * ".join(f"({sign}64)({sign}32){emit.whole(v)}" for v in values[:2])
        code = f"u64 p = {factors}, s = p + {emit.whole(values[2], wide=True)}{incoming};"
        code += emit.put(out, "s" if wide else "s >> 32", wide)
        return code + "".join(emit.put(v, "s < p") for v in carries)
    if op == "IMAD":
        terms = [f"(u32)({emit.whole(values[0])} * {emit.whole(values[1])})", emit.whole(values[2])]
    elif op == "LEA":  # a shift and an add
        low = emit.bits(values[0])
        by = emit.bits(values[-1])
        pair = f"(s64)(s32){low}" if "SX32" in mods else low
        pair = f"({pair} | (u64){emit.bits(values[2])} << 32)" if len(values) == 4 else pair
        shifted = f"(u32)((u64){pair} << {by} >> {32 * ('HI' in mods)})"
        terms = [emit.whole(values[0], shifted), emit.whole(values[1])]
    else:
        terms = [emit.whole(v) for v in values]
    code = f"u{64 if carries else 32} s = {'(u64)' * bool(carries)}{' + '.join(terms)}{incoming};"
    code += emit.put(out, "s")
    return code + "".join(emit.put(v, f"s >> 32 > {k}") for k, v in enumerate(carries))


def integer_form(op: str, mods: list[str], args: list[str], emit: Operands) -> str | None:
    """Return the C for one lane, or None for any other instruction."""
    sign = "u" if "U32" in mods or "U64" in mods else "s"
    if op in ("IADD3", "IMAD", "LEA"):
        return _sum_form(op, mods, args, emit)
    if op == "LOP3":  # any logic of three values, given by its truth table
        flag, *args = args if is_predicate(args[0]) else ["PT", *args]
        code = f"u32 v = lut({', '.join(map(emit.whole, args[1:5]))}), p = {emit.whole(args[5])};"
        return code + emit.put(args[0], "v") + emit.put(flag, "(v != 0) | p")
    if op == "PLOP3":
        return emit.put(args[0], f"lut({', '.join(map(emit.whole, args[2:6]))}) & 1")
    if op == "SHF":  # a shift of two words side by side
        most = 64 if mods[-1 - ("HI" in mods)].endswith("64") else 32
        by = (
            f"{emit.bits(args[2])} & {most - 1}"
            if "W" in mods
            else f"MIN({emit.bits(args[2])}, {most})"
        )
        way = "<<" if "L" in mods else ">>"
        code = f"u32 n = {by};"
        code += f"{sign}64 v = {emit.bits(args[1])} | (u64){emit.bits(args[3])} << 32;"
        # In two steps, because C leaves a shift by 64 undefined.
        return code + emit.put(args[0], f"v {way} n / 2 {way} (n - n / 2) >> {32 * ('HI' in mods)}")
    if op == "IMNMX":
        code = f"{sign}32 a = {emit.whole(args[1])}, b = {emit.whole(args[2])};"
        return code + emit.put(args[0], f"{emit.whole(args[3])} ? MIN(a, b) : MAX(a, b)")
    if op == "PRMT":  # any four of eight bytes
        code = f"u64 v = {emit.bits(args[1])} | (u64){emit.bits(args[3])} << 32;"
        code += f"u32 s = {emit.bits(args[2])};"
        return code + emit.put(
            args[0], " | ".join(f"pick(v, s >> {4 * k}) << {8 * k}" for k in range(4))
        )
    if op == "SGXT":  # extend the sign of the lowest bits
        code = f"u32 n = 32 - {emit.bits(args[2])};"
        return code + emit.put(args[0], f"({sign}32)({emit.bits(args[1])} << n) >> n")
    if op == "VABSDIFF4" and mods == ["U8", "ACC"]:
        terms = (f"__builtin_abs((u8)(a >> {k}) - (u8)(b >> {k}))" for k in range(0, 32, 8))
        code = f"u32 a = {emit.bits(args[1])}, b = {emit.bits(args[2])};"
        return code + emit.put(args[0], f"{emit.bits(args[3])} + {' + '.join(terms)}")
    if op == "IABS":
        return f"u32 v = {emit.bits(args[1])};" + emit.put(args[0], "(s32)v < 0 ? -v : v")
    if op == "POPC":
        return emit.put(args[0], f"__builtin_popcount({emit.whole(args[1])})")
    if op == "SEL":
        return emit.put(
            args[0], f"{emit.whole(args[3])} ? {emit.whole(args[1])} : {emit.whole(args[2])}"
        )
    if op == "P2R":
        flags = " | ".join(f"w->r[{PREDICATE + k}][l] << {k} & {1 << k}" for k in range(7))
        return f"u32 k = {emit.bits(args[3])};" + emit.put(
            args[0], f"{emit.bits(args[2])} & ~k | ({flags}) & k"
        )
    if op == "R2P":
        flags = (k for k in range(7) if int(args[2], 16) >> k & 1)
        code = f"u32 v = {emit.bits(args[1])} >> {8 * int(args[1][-1]) if '.B' in args[1] else 0};"
        return code + "".join(f"PUT({PREDICATE + k}, v >> {k} & 1)" for k in flags)
    if op == "LDC" and (found := re.fullmatch(r"c\[0x0\](\[U?R.*\])", args[1])):
        code = f"u32 at = m[l] ? ({emit.address(found[1])}) / 4 : 0;"
        return code + emit.put(args[0], "c[at] | (u64)c[at + 1] << 32", "64" in mods)
    if op in ("MOV", "S2R", "S2UR", "CS2R", "LDC"):
        wide = "64" in mods or (op == "CS2R" and not mods)
        cast = f"({mods[0].lower()})" if mods and mods[0][0] in "US" else ""
        return emit.put(args[0], cast + emit.bits(args[1], wide), wide)
    return None
