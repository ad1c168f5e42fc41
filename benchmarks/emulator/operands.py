"""The operands of an instruction, as C."""

import re

from emulator.machine import CTAID, PREDICATE, SINK, TID, TRUE, UNIFORM, ZERO


def register(name: str, written: bool = False) -> int:
    if name[-1] in "ZT":
        return SINK if written else TRUE if name[-1] == "T" else ZERO
    kind = name.rstrip("0123456789")
    return {"R": 0, "UR": UNIFORM, "P": PREDICATE, "UP": PREDICATE + 8}[kind] + int(
        name[len(kind) :]
    )


class Operands:
    """Turns operands into C. Their numbers go to `slots`, so alike instructions share one form."""

    def __init__(self, constants: list[int], banks: dict[int, int], immediate: int) -> None:
        self.slots: list[int] = []
        self.constants, self.banks, self.immediate = constants, banks, immediate

    def slot(self, number: int) -> str:
        self.slots.append(number)
        return f"o[{len(self.slots) - 1}]"

    def put(self, text: str, value: str, wide: bool = False) -> str:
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
                at, whole = self.slot(len(self.constants)), name.startswith("0x")
                value = int(text, 16) if whole else self.immediate << 32 * wide
                self.constants += [value & 0xFFFFFFFF, value >> 32 & 0xFFFFFFFF]
            return f"(c[{at}] | (u64)c[{at} + 1] << 32)" if wide else f"c[{at}]"
        at = self.slot(at)
        return f"(w->r[{at}][l] | (u64)w->r[{at} + 1][l] << 32)" if wide else f"w->r[{at}][l]"

    def whole(self, text: str, value: str | None = None, wide: bool = False) -> str:
        """An integer or a predicate. Negating zero carries, as it does in the adder."""
        value = value or self.bits(text, wide)
        if re.match(r"-[RUc]", text):
            return f"((u64)~{value} + 1)"
        return f"(~{value})" if text[0] == "~" else f"({value} ^ 1)" if text[0] == "!" else value

    def real(self, text: str, wide: bool = False) -> str:
        return self.signed(
            text, f"{'FD'[wide]}({self.bits(text, wide)})", "fabs" + "f" * (not wide)
        )

    def half(self, text: str, brain: bool, high: bool = False) -> str:
        high = ".H1_H1" in text or (high and ".H0_H0" not in text)
        value = f"(u16)({self.bits(text)} >> {16 * high})"
        return self.signed(
            text, f"F((u32){value} << 16)" if brain else f"(float)H({value})", "fabsf"
        )

    @staticmethod
    def signed(text: str, value: str, absolute: str) -> str:
        value = f"{absolute}({value})" if "|" in text else value
        return f"(-{value})" if re.match(r"-[RUc|]", text) else value

    def address(self, text: str) -> str:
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
