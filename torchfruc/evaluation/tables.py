"""Laying out a table as plain text."""

import itertools
from typing import NamedTuple

from torchfruc._utils.printable import printable


class ColumnGroup(NamedTuple):
    """Columns under one title. `columns` maps each heading to its cells, from the top down."""

    title: str
    columns: dict[str, list[str]]
    align: str = ">"


def format_table(groups: list[ColumnGroup]) -> list[str]:
    """Return the lines of a table. Short columns are blank at the bottom."""
    blocks = [_format_group(group) for group in groups]
    widths = [len(block[0]) for block in blocks]
    lines = []
    for parts in itertools.zip_longest(*blocks, fillvalue=""):
        padded = [part.ljust(width) for part, width in zip(parts, widths, strict=True)]
        lines.append("    ".join(padded).rstrip())
    return lines


def format_numbers(values: list[float]) -> list[str]:
    """Format a column whose scale is not known, so that small values keep their digits."""
    is_small = 0 < max(map(abs, values)) < 0.001
    return [f"{value:.3e}" if is_small else f"{value:.4f}" for value in values]


def _format_group(group: ColumnGroup) -> list[str]:
    """Return a group's title, headings and rows as lines of equal length."""
    columns = []
    for heading, cells in group.columns.items():
        texts = [printable(text) for text in (heading, *cells)]
        width = max(map(len, texts))
        columns.append([f"{text:{group.align}{width}}" for text in texts])
    lines = [printable(group.title), *("  ".join(row) for row in zip(*columns, strict=True))]
    width = max(map(len, lines))
    return [line.rjust(width) for line in lines]
