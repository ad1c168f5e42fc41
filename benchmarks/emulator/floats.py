"""The C for one lane of a floating-point instruction or a comparison."""

import re

from emulator.operands import Operands


def comparison(mods: list[str]) -> str:
    """A C condition on `a` and `b`."""
    signs = {"LT": "a < b", "LE": "a <= b", "GT": "a > b", "GE": "a >= b", "EQ": "a == b"}
    signs |= {"NE": "(a < b) | (a > b)", "NUM": "(a == a) & (b == b)", "NAN": "(a != a) | (b != b)"}
    signs |= {"MIN": "(a < b) | (b != b)", "MAX": "(a > b) | (b != b)"}
    test = next(mod for mod in mods if mod in signs or mod.removesuffix("U") in signs)
    return signs.get(test) or f"({signs[test[:2]]}) | {signs['NAN']}"


def float_form(op: str, mods: list[str], args: list[str], emit: Operands) -> str | None:
    """Return the C for one lane, or None for any other instruction."""
    wide = op[0] == "D"
    bfloat = any(mod.startswith("BF16") for mod in mods)
    kinds = [mod.lower() for mod in mods if re.fullmatch(r"[US]\d+", mod)]
    kind = kinds[0] if kinds else "s32"

    def real(text: str) -> str:
        return f"ftz({emit.real(text)})" if "FTZ" in mods else emit.real(text, wide)

    if op.endswith("SETP") or op == "HSETP2":
        join = next(sign for mod, sign in (("AND", "&"), ("OR", "|"), ("XOR", "^")) if mod in mods)
        read = {"I": emit.whole, "H": lambda text: emit.half(text, bfloat)}.get(op[0], real)
        kind = {"I": kind, "D": "double"}.get(op[0], "float")
        test = comparison(mods)
        if "EX" in mods:  # the high words of 64 bits: if they are equal, the low words have decided
            test = f"a == b ? {emit.whole(args[5])} : ({test})"
        other = "(a != a) & (b != b)" if mods[0] in ("MIN", "MAX") else "!t"
        code = f"{kind} a = {read(args[2])}, b = {read(args[3])};"
        code += f"u32 t = {test}, p = {emit.whole(args[4])};"
        return code + emit.put(args[0], f"t {join} p") + emit.put(args[1], f"({other}) {join} p")
    if op[0] in "FD" and op[1:] in ("ADD", "MUL", "FMA"):
        v = [real(text) for text in args[1:]]
        value = {"ADD": " + ".join(v), "MUL": " * ".join(v)}.get(op[1:])
        value = value or f"fma{'f' * (not wide)}({', '.join(v)})"
        for mod in mods:
            if re.fullmatch(r"[DM][248]", mod):
                value = f"({value}) {'/' if mod[0] == 'D' else '*'} {mod[1]}"
        value = f"fminf(fmaxf({value}, 0), 1)" if "SAT" in mods else value
        return emit.put(args[0], f"{'UD' if wide else 'U'}({value})", wide)
    if op == "FMNMX":
        code = f"float a = {real(args[1])}, b = {real(args[2])};"
        takes_a = f"({emit.whole(args[3])} ? a < b : a > b) | (b != b)"
        return code + emit.put(args[0], f"U({takes_a} ? a : b)")
    if op == "FSEL":
        return emit.put(args[0], f"{emit.whole(args[3])} ? U({real(args[1])}) : U({real(args[2])})")
    if op == "FCHK":  # whether a division takes its slow path; the real bounds are not published
        code = f"u32 a = {emit.bits(args[1])};"
        return code + emit.put(args[0], f"odd(a) & (a << 1 != 0) | odd({emit.bits(args[2])})")
    if op == "MUFU":  # reciprocals and roots
        if mods[0].endswith("64H"):
            root = "sqrt" * (mods[0] == "RSQ64H")
            return emit.put(args[0], f"UD(1 / {root}(D((u64){emit.bits(args[1])} << 32))) >> 32")
        value = {"RCP": "1 / ", "RSQ": "1 / sqrtf", "SQRT": "sqrtf"}[mods[0]]
        return emit.put(args[0], f"U(ftz({value}(ftz({emit.real(args[1])}))))")
    if op == "I2F":
        part = re.search(r"\.([BH])(\d)", args[1])
        skip = int(part[2]) * (8 if part[1] == "B" else 16) if part else 0
        value = f"({kind})({emit.bits(args[1], '64' in kind)} >> {skip})"
        double = "F64" in mods
        return emit.put(args[0], f"{'UD' if double else 'U'}({value})", double)
    if op == "F2I" and "TRUNC" in mods and "F64" not in mods:
        size = int(kind[1:]) - (kind[0] == "s")
        least = f"-0x1p{size}f" if kind[0] == "s" else "0.f"
        value = f"v != v ? 0 : v >= 0x1p{size}f ? ({kind}){2**size - 1}u : ({kind})MAX(v, {least})"
        return f"float v = {real(args[1])};" + emit.put(args[0], value, "64" in kind)
    if op == "F2F":
        source = (
            emit.half(args[1], bfloat) if "16" in mods[1] else emit.real(args[1], mods[1] == "F64")
        )
        cast = {"F64": "UD(", "F32": "U(", "F16": "UH(", "BF16": "bf16(U"}[mods[0]]
        return emit.put(args[0], f"{cast}({source}))", mods[0] == "F64")
    if op == "F2FP":
        high, low = (f"bf16(U({real(v)}))" if bfloat else f"(u32)UH({real(v)})" for v in args[1:3])
        return emit.put(args[0], f"{high} << 16 | {low}")
    if op == "HADD2" and "F32" in mods:
        return emit.put(args[0], f"U({emit.half(args[1], False)} + {emit.half(args[2], False)})")
    if op == "HFMA2" and args[1:3] == ["-RZ", "RZ"] and len(args) == 5:  # a move, in the other pipe
        return emit.put(args[0], emit.bits("0"))
    return None
