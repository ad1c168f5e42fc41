"""Upper bounds, set well above real use, so that a mistake fails at once instead of running on."""

import operator

MAX_SIDE = 16384
MAX_PIXELS = 2**26  # twice an 8K frame
MAX_BLOCK_SIZE = 128
MAX_SEARCH_RANGE = 256
MAX_FACTOR = 1024
MAX_FPS = 10000
MAX_SHUTTER = 64  # source intervals


def check_size(height: int, width: int) -> None:
    """Refuse a frame size that is empty or past the limits."""
    if height < 1 or width < 1:
        raise ValueError(f"Frames must be at least 1x1 pixels, got {width}x{height}.")
    if height > MAX_SIDE or width > MAX_SIDE or height * width > MAX_PIXELS:
        raise ValueError(
            f"A {width}x{height} frame is past the limit of {MAX_SIDE} pixels a side and "
            f"{MAX_PIXELS} in all. Scale it down or split it."
        )


def check_integer(name: str, value: int, lowest: int, highest: int) -> int:
    """Return the setting `name` as an int, if it is a whole number in [lowest, highest]."""
    if isinstance(value, bool) or not hasattr(type(value), "__index__"):
        raise TypeError(f"{name} must be a whole number from {lowest} to {highest}, got {value!r}.")
    if not lowest <= value <= highest:
        raise ValueError(f"{name} must be from {lowest} to {highest}, got {value}.")
    return operator.index(value)


def check_number(name: str, value: float, lowest: float, highest: float) -> float:
    """Return the setting `name` as a float, if it is a number in [lowest, highest]."""
    if isinstance(value, bool) or not hasattr(type(value), "__float__"):
        raise TypeError(f"{name} must be a number from {lowest} to {highest}, got {value!r}.")
    if not lowest <= value <= highest:
        raise ValueError(f"{name} must be from {lowest} to {highest}, got {value}.")
    return float(value)


def check_share(name: str, value: float) -> float:
    """Return the setting `name` as a float, if it is a number in [0, 1]."""
    return check_number(name, value, 0, 1)
