"""The C for one lane of an integer instruction."""

import re

from emulator.machine import PREDICATE
from emulator.operands import Operands, is_predicate


def _sum_form(op: str, mods: list[str], a: list[str], x: Operands) -> str:
    """The instructions that end in the adder, with its carries."""
    sign = "u" if "U32" in mods or "U64" in mods else "s"
    out, carries, rest = a[0], [], a[1:]
    while is_predicate(rest[0]):
        carries.append(rest.pop(0))
    values, wide = [v for v in rest if not is_predicate(v)], op == "IMAD" and "WIDE" in mods
    incoming = "".join(f" + {x.whole(v)}" for v in rest if is_predicate(v))
    if op == "IMAD" and (wide or "HI" in mods):
        factors = " * ".join(f"({sign}64)({sign}32){x.whole(v)}" for v in values[:2])
        code = f"u64 p = {factors}, s = p + {x.whole(values[2], wide=True)}{incoming};"
        code += x.put(out, "s" if wide else "s >> 32", wide)
        return code + "".join(x.put(v, "s < p") for v in carries)
    if op == "IMAD":
        terms = [f"(u32)({x.whole(values[0])} * {x.whole(values[1])})", x.whole(values[2])]
    elif op == "LEA":
        low, by = x.bits(values[0]), x.bits(values[-1])
        pair = f"(s64)(s32){low}" if "SX32" in mods else low
        pair = f"({pair} | (u64){x.bits(values[2])} << 32)" if len(values) == 4 else pair
        shifted = f"(u32)((u64){pair} << {by} >> {32 * ('HI' in mods)})"
        terms = [x.whole(values[0], shifted), x.whole(values[1])]
    else:
        terms = [x.whole(v) for v in values]
    code = f"u{64 if carries else 32} s = {'(u64)' * bool(carries)}{' + '.join(terms)}{incoming};"
    return (
        code + x.put(out, "s") + "".join(x.put(v, f"s >> 32 > {k}") for k, v in enumerate(carries))
    )


def integer_form(op: str, mods: list[str], a: list[str], x: Operands) -> str | None:
    """None for any other instruction."""
    sign = "u" if "U32" in mods or "U64" in mods else "s"
    if op in ("IADD3", "IMAD", "LEA"):
        return _sum_form(op, mods, a, x)
    if op == "LOP3":
        flag, a = (a[0], a[1:]) if is_predicate(a[0]) else ("PT", a)
        code = f"u32 v = lut({', '.join(map(x.whole, a[1:5]))}), p = {x.whole(a[5])};"
        return code + x.put(a[0], "v") + x.put(flag, "(v != 0) | p")
    if op == "PLOP3":
        return x.put(a[0], f"lut({', '.join(map(x.whole, a[2:6]))}) & 1")
    if op == "SHF":
        most = 64 if mods[-1 - ("HI" in mods)].endswith("64") else 32
        by = f"{x.bits(a[2])} & {most - 1}" if "W" in mods else f"MIN({x.bits(a[2])}, {most})"
        way = "<<" if "L" in mods else ">>"
        code = f"u32 n = {by}; {sign}64 v = {x.bits(a[1])} | (u64){x.bits(a[3])} << 32;"
        return code + x.put(a[0], f"v {way} n / 2 {way} (n - n / 2) >> {32 * ('HI' in mods)}")
    if op == "IMNMX":
        code = f"{sign}32 a = {x.whole(a[1])}, b = {x.whole(a[2])};"
        return code + x.put(a[0], f"{x.whole(a[3])} ? MIN(a, b) : MAX(a, b)")
    if op == "PRMT":
        code = f"u64 v = {x.bits(a[1])} | (u64){x.bits(a[3])} << 32; u32 s = {x.bits(a[2])};"
        return code + x.put(a[0], " | ".join(f"pick(v, s >> {4 * k}) << {8 * k}" for k in range(4)))
    if op == "SGXT":
        return f"u32 n = 32 - {x.bits(a[2])};" + x.put(
            a[0], f"({sign}32)({x.bits(a[1])} << n) >> n"
        )
    if op == "VABSDIFF4" and mods == ["U8", "ACC"]:
        terms = (f"__builtin_abs((u8)(a >> {k}) - (u8)(b >> {k}))" for k in range(0, 32, 8))
        code = f"u32 a = {x.bits(a[1])}, b = {x.bits(a[2])};"
        return code + x.put(a[0], f"{x.bits(a[3])} + {' + '.join(terms)}")
    if op == "IABS":
        return f"u32 v = {x.bits(a[1])};" + x.put(a[0], "(s32)v < 0 ? -v : v")
    if op == "POPC":
        return x.put(a[0], f"__builtin_popcount({x.whole(a[1])})")
    if op == "SEL":
        return x.put(a[0], f"{x.whole(a[3])} ? {x.whole(a[1])} : {x.whole(a[2])}")
    if op == "P2R":
        flags = " | ".join(f"w->r[{PREDICATE + k}][l] << {k} & {1 << k}" for k in range(7))
        return f"u32 k = {x.bits(a[3])};" + x.put(a[0], f"{x.bits(a[2])} & ~k | ({flags}) & k")
    if op == "R2P":
        flags = (k for k in range(7) if int(a[2], 16) >> k & 1)
        code = f"u32 v = {x.bits(a[1])} >> {8 * int(a[1][-1]) if '.B' in a[1] else 0};"
        return code + "".join(f"PUT({PREDICATE + k}, v >> {k} & 1)" for k in flags)
    if op == "LDC" and (found := re.fullmatch(r"c\[0x0\](\[U?R.*\])", a[1])):
        code = f"u32 at = m[l] ? ({x.address(found[1])}) / 4 : 0;"
        return code + x.put(a[0], "c[at] | (u64)c[at + 1] << 32", "64" in mods)
    if op in ("MOV", "S2R", "S2UR", "CS2R", "LDC"):
        wide, narrow = "64" in mods or (op == "CS2R" and not mods), mods and mods[0][0] in "US"
        return x.put(a[0], f"{f'({mods[0].lower()})' if narrow else ''}{x.bits(a[1], wide)}", wide)
    return None
