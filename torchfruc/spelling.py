"""Option values as people type them."""

import re
from typing import TypeVar

T = TypeVar("T")

_UNITS = {
    "factor": re.compile(r"^[x\u00d7]\s*|\s*[x\u00d7]$", re.IGNORECASE),
    "fps": re.compile(r"\s*(fps|hz|p)$", re.IGNORECASE),
}
_THOUSANDS = re.compile(r"([1-9]|10),\d{3}")  # 23,976 is past any limit, so it has one meaning


def plain_name(value: T) -> T | str:
    """A name in lower case. Anything but text is returned as it is."""
    return value.strip().lower() if isinstance(value, str) else value


def plain_number(value: T, name: str) -> T | str:
    """The setting `name` without its unit, and with a point for a decimal comma.

    Example:
        >>> plain_number("2x", "factor"), plain_number("59,94 FPS", "fps")
        ('2', '59.94')
    """
    if not isinstance(value, str):
        return value
    text = _UNITS[name].sub("", value.strip(), count=1) if name in _UNITS else value.strip()
    if _THOUSANDS.fullmatch(text):
        raise ValueError(
            f"{name} {value!r} is ambiguous: the comma may mark thousands or decimals. "
            f"Write {text.replace(',', '')} or {text.replace(',', '.')}."
        )
    if re.fullmatch(r"\d*,\d+", text):
        return text.replace(",", ".")
    return re.sub(r"\s*/\s*", "/", text) if re.fullmatch(r"[\d./\s]+", text) else value
