"""Option values as people type them, such as "2x", "59,94 FPS" and "H.264".

The library takes plain values only. The command and `torchfruc.convert` translate to those here.
"""

import re
from collections.abc import Mapping
from typing import Any, TypeVar

T = TypeVar("T")

_UNITS = {
    "factor": re.compile(r"^[x\u00d7]\s*|\s*[x\u00d7]$", re.IGNORECASE),
    "fps": re.compile(r"\s*(fps|hz|p)$", re.IGNORECASE),
}
# "1,000" could be a thousand or one. "23,976" as thousands is past every limit, so it is a decimal.
_AMBIGUOUS_COMMA = re.compile(r"([1-9]|10),\d{3}")
_CODEC_SPELLINGS = {
    "h264": ("h264", "x264", "avc", "avc1"),
    "hevc": ("hevc", "h265", "x265", "hvc1"),
    "vp9": ("vp9", "vp09"),
    "av1": ("av1", "av01", "svtav1"),
    "prores": ("prores",),
}


def plain_name(value: T) -> T | str:
    """Return a name in lower case, without spaces around it. Other types pass through."""
    return value.strip().lower() if isinstance(value, str) else value


def plain_number(value: T, name: str) -> T | str:
    """Remove a number's unit, and turn a decimal comma into a point.

    Args:
        value: What was typed. Other types than text pass through.
        name: The setting. "factor" and "fps" may have a unit.

    Returns:
        Text that `Fraction` can read, or `value` itself if it is no number.

    Raises:
        ValueError: The comma could mark either thousands or decimals.

    Example:
        >>> plain_number("2x", "factor"), plain_number("59,94 FPS", "fps")
        ('2', '59.94')
    """
    if not isinstance(value, str):
        return value
    text = value.strip()
    if name in _UNITS:
        text = _UNITS[name].sub("", text, count=1)
    if _AMBIGUOUS_COMMA.fullmatch(text):
        raise ValueError(
            f"{name} {value!r} is ambiguous: the comma may mark thousands or decimals. "
            f"Write {text.replace(',', '')} or {text.replace(',', '.')}."
        )
    if re.fullmatch(r"\d*,\d+", text):
        return text.replace(",", ".")
    if re.fullmatch(r"[\d./\s]+", text):
        return re.sub(r"\s*/\s*", "/", text)
    return value


def plain_codec(value: str | None) -> str | None:
    """Return a codec's usual name, such as "h264" for "H.264". Other names become lower case."""
    if not isinstance(value, str):
        return value
    letters_and_digits = re.sub(r"[\s._-]", "", value.lower())
    for codec, spellings in _CODEC_SPELLINGS.items():
        if letters_and_digits in spellings:
            return codec
    return plain_name(value)


def plain_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Translate the keyword arguments of `convert` from what was typed to plain values."""
    translators: dict[str, Any] = {
        "factor": lambda value: plain_number(value, "factor"),
        "fps": lambda value: plain_number(value, "fps"),
        "input_fps": lambda value: plain_number(value, "fps"),
        "method": plain_name,
        "device": plain_name,
        "codec": plain_codec,
        "format": lambda value: value and plain_name(value).lstrip("."),
        "missing_frames": plain_name,
    }
    return {
        name: translators[name](value) if name in translators else value
        for name, value in options.items()
    }
