"""The operands of an instruction, as C."""

import re

from emulator.machine import CTAID, PREDICATE, SINK, TID, TRUE, UNIFORM, ZERO


def register(name: str, written: bool = False) -> int:
    """Return where a register such as R7, UP1, RZ (always zero) or PT (true) is in `Warp.r`."""
    if name[-1] in "ZT":
        if written:
            return SINK
        return TRUE if name[-1] == "T" else ZERO
    kind = name.rstrip("0123456789")
    first = {"R": 0, "UR": UNIFORM, "P": PREDICATE, "UP": PREDICATE + 8}[kind]
    return first + int(name[len(kind) :])


class Operands:
    """Turns operands into C. Their numbers go to `slots`, so alike instructions share one form."""

    def __init__(self, constants: list[int], banks: dict[int, int], immediate: int) -> None:
        self.slots: list[int] = []
        self.constants = constants
        self.banks = banks  # where each bank of constants starts among them
        self.immediate = immediate

    def slot(self, number: int) -> str:
        """Leave a number open in the form."""
        self.slots.append(number)
        return f"o[{len(self.slots) - 1}]"

    def put(self, text: str, value: str, wide: bool = False) -> str:
        """Write a value to a register, or if `wide` to two."""
        at = register(text, True)
        return "" if at == SINK else f"PUT{'64' * wide}({self.slot(at)}, {value})"

    def bits(self, text: str, wide: bool = False) -> str:
        """The value, before any sign or bars."""
        name = text.strip("-~!|").split(".")[0].strip("|")
        if name.startswith("SR"):
            at = {"SRZ": ZERO, "SR_TID": TID, "SR_CTAID": CTAID}[name]
        elif re.fullmatch(r"U?[RP](\d+|[ZT])", name):
            at = register(name)
        else:
            if found := re.fullmatch(r"c\[(\w+)\]\[(0x\w+)\]", name):
                at = self.slot(self.banks[int(found[1], 16)] + int(found[2], 16) // 4)
            else:  # a float is read from the encoding, which keeps a NaN's bits
                at = self.slot(len(self.constants))
                value = int(text, 16) if name.startswith("0x") else self.immediate << 32 * wide
                self.constants += [value & 0xFFFFFFFF, value >> 32 & 0xFFFFFFFF]
            return f"(c[{at}] | (u64)c[{at} + 1] << 32)" if wide else f"c[{at}]"
        at = self.slot(at)
        return f"(w->r[{at}][l] | (u64)w->r[{at} + 1][l] << 32)" if wide else f"w->r[{at}][l]"

    def whole(self, text: str, value: str | None = None, wide: bool = False) -> str:
        """An integer or a predicate. Negating zero carries, as it does in the adder."""
        value = value or self.bits(text, wide)
        if re.match(r"-[RUc]", text):
            return f"((u64)~{value} + 1)"
        return {"~": f"(~{value})", "!": f"({value} ^ 1)"}.get(text[0], value)

    def real(self, text: str, wide: bool = False) -> str:
        """A float, or if `wide` a double."""
        if wide:
            return self.signed(text, f"D({self.bits(text, True)})", "fabs")
        return self.signed(text, f"F({self.bits(text)})", "fabsf")

    def half(self, text: str, bfloat: bool, high: bool = False) -> str:
        """One half of a register, as a float16 or a bfloat16."""
        high = ".H1_H1" in text or (high and ".H0_H0" not in text)
        value = f"(u16)({self.bits(text)} >> {16 * high})"
        value = f"F((u32){value} << 16)" if bfloat else f"(float)H({value})"
        return self.signed(text, value, "fabsf")

    @staticmethod
    def signed(text: str, value: str, absolute: str) -> str:
        """Apply an operand's minus sign and absolute bars."""
        value = f"{absolute}({value})" if "|" in text else value
        return f"(-{value})" if re.match(r"-[RUc|]", text) else value

    def address(self, text: str) -> str:
        """An address such as [R2.64+0x10]."""
        terms = []
        for term in text.strip("[]").split("+"):
            scale = re.search(r"\.X(\d+)", term)
            value = self.bits(term, term.endswith(".64"))
            terms.append(
                f"(s32){value}" if "0x" in term else f"{value} * {scale[1] if scale else 1}"
            )
        return " + ".join(terms)


def is_predicate(text: str) -> bool:
    return bool(re.fullmatch(r"!?U?P[\dT]", text))
