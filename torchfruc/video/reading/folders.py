"""Which files in a folder are frames, and in what order."""

import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import accumulate, pairwise, zip_longest
from pathlib import Path
from statistics import median_low

from torchfruc.video.errors import VideoError, warn
from torchfruc.video.names import IMAGE_SUFFIXES

_SIGN = r"((?<!\d)[-+])?"  # after a digit it is a hyphen, as in a date
_WHOLE = re.compile(rf"{_SIGN}(\d+)")
_DECIMAL = re.compile(rf"{_SIGN}(\d+(?:\.\d+)?(?:e[-+]\d\d(?!\d))?)")

Key = list[str | Decimal]


def is_image(path: Path) -> bool:
    """Whether the name is a picture's. Hidden files, such as macOS's ``._1.png``, are not."""
    return path.suffix.lower() in IMAGE_SUFFIXES and not path.name.startswith(".")


def is_numbered(path: Path) -> bool:
    """Whether the name holds a number."""
    return re.search(r"\d", path.stem) is not None


def natural_keys(names: Sequence[str]) -> list[Key]:
    """Sort keys that compare the numbers in names by value, and ignore letter case.

    The names together show what a mark means. A hyphen is a minus where other names have none,
    or as in ``frame_-3``. A point is decimal unless what follows it counts on from 9 to 10.

    Example:
        >>> names = ["t1", "t-2", "t0.25", "t0.5", "t-10"]
        >>> [name for _, name in sorted(zip(natural_keys(names), names))]
        ['t-10', 't-2', 't0.25', 't0.5', 't1']
    """
    names = [name.casefold() for name in names]
    tails = {tail for name in names for tail in re.findall(r"(?<=\d)\.(\d+)", name)}
    counts = "10" in tails and ("9" in tails or "1" in tails) and "05" not in tails
    split = [(_WHOLE if counts else _DECIMAL).split(name) for name in names]  # text, sign, digits
    places = [(parts, i) for parts in split for i in range(1, len(parts), 3)]
    signed = {tuple(parts[:i:3]) for parts, i in places if parts[i] != "-"}

    def key(parts: list[str]) -> Key:
        result: Key = []
        for i in range(1, len(parts), 3):
            text, sign, digits = parts[i - 1], parts[i] or "", parts[i + 1]
            if tuple(parts[:i:3]) in signed or (text[-1:] in ("", "_") and digits[0] != "0"):
                result += [text, Decimal(sign + digits)]
            else:
                result += [text + sign, Decimal(digits)]
        return [*result, parts[-1]]

    return [key(parts) for parts in split]


def list_frames(folder: Path) -> list[Path]:
    """The folder's images in numeric order. Beside numbered ones, the others are strays."""
    images = [path for path in folder.iterdir() if is_image(path) and not path.is_dir()]
    if not images:
        raise VideoError(f"{folder}: the folder has no images ({' '.join(IMAGE_SUFFIXES)})")
    frames = [path for path in images if is_numbered(path)] or images
    if strays := sorted(path.name for path in set(images) - set(frames)):
        warn(folder, f"skipped images without a frame number: {', '.join(strays)}")
    keyed = sorted(zip(natural_keys([path.stem for path in frames]), frames, strict=True))
    for (key, first), (next_key, second) in pairwise(keyed):
        if key == next_key:
            raise VideoError(
                f"{folder}: {first.name} and {second.name} are the same frame; move one away"
            )
    return [path for _, path in keyed]


def frame_positions(frames: list[Path], *, only_if_counted: bool) -> list[int]:
    """Return where each frame belongs by its number, counting the missing ones as well.

    Args:
        frames: From `list_frames`.
        only_if_counted: Whether to see no gaps in numbers that merely give an order, like
            1, 2, 10. They count frames if most rise by one usual step, or most are there.

    Returns:
        Rising positions from 0. Without gaps, they are those in the list.

    Example:
        >>> frame_positions([Path(f"{n}.png") for n in (10, 20, 40, 50)], only_if_counted=True)
        [0, 1, 3, 4]
    """
    in_order = list(range(len(frames)))
    keys = natural_keys([path.stem for path in frames])
    varying = [column for column in zip_longest(*keys) if len(set(column)) > 1]
    if len(varying) != 1 or not all(isinstance(number, Decimal) for number in varying[0]):
        return in_order
    steps = [later - earlier for earlier, later in pairwise(varying[0])]
    usual = median_low(steps)
    positions = [0, *accumulate(max(1, round(step / usual)) for step in steps)]
    # Timestamps, such as 33, 67, 100, have steps that are only nearly equal.
    usual_share = sum(abs(step / usual - 1) < 0.1 for step in steps) / len(steps)
    is_dense = 2 * len(frames) > positions[-1] + 1 and all(
        step / usual == round(step / usual) for step in steps
    )
    is_counted = usual_share >= 0.75 or is_dense
    return positions if is_counted or not only_if_counted else in_order
