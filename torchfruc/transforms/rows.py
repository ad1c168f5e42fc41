"""A batch that is a list of clips, as Hugging Face's `with_transform` passes it.

Each timed entry is then a column with an item for each clip. The clips may differ in length and
size, so every row is transformed as a sample of its own.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfruc.transforms.entries import Entry
from torchfruc.transforms.keys import Roles, spread_roles
from torchfruc.transforms.kinds import (
    is_clip_shaped,
    is_list_of_frames,
    shape_of,
    typed_role,
    unwrap,
    wrap_like,
)
from torchfruc.transforms.roles import holds_typed, unnamed_entries


def count_rows(named: Roles) -> int | None:
    """Return how many clips the first named one lists, or None if it is no list of clips."""
    item = next((entry.item for entry, role in named.items() if role == "clip"), None)
    if not isinstance(item, list | tuple) or not item:
        return None
    return len(item) if is_clip_shaped(item[0]) or is_list_of_frames(item[0]) else None


def apply_by_row(
    sample: Entry, named: Roles, count: int, apply: Callable[[Entry, Roles], dict[Entry, Any]]
) -> dict[Entry, Any]:
    """Transform each row of a batch, and gather the results in columns again.

    Args:
        sample: The whole batch.
        named: The columns that `keys` names. Typed ones need no name.
        count: The number of rows.
        apply: Takes a row and its named entries, and returns the new item of each that changes.

    Returns:
        The new item of each column that changes.
    """
    columns = [
        entry for entry, role in named.items() if role != "static" and entry.item is not None
    ]
    for holder in unnamed_entries(sample, named):
        columns += [e for e in holder.walk(stop=_is_column) if _is_column(e) and holds_typed(e)]
    for column in columns:
        if not _is_column(column) or len(column.item) != count:
            raise ValueError(
                f"The clips are a list, and so a batch of {count}. The entry {column.name} must "
                'then have one item for each clip too, or the role "static" in keys.'
            )

    results: dict[Entry, list[Any]] = {column: [] for column in columns}
    changed = set()
    for number in range(count):
        cells = {column: _cell(column, number) for column in columns}
        row = Entry({})
        row.parts.update(cells)
        own = spread_roles((cells[column], named[column]) for column in columns if column in named)
        changes = apply(row, own)
        for column, cell in cells.items():
            results[column].append(cell.rebuilt(changes))
            if results[column][-1] is not cell.item:
                changed.add(column)
    return {column: _gather(column.item, results[column]) for column in changed}


def _is_column(entry: Entry) -> bool:
    return isinstance(entry.item, list | tuple) or bool(shape_of(entry.item))


def _cell(column: Entry, number: int) -> Entry:
    """Return a column's item for one row, under the column's own name."""
    items = column.item
    item = wrap_like(items, unwrap(items)[number]) if typed_role(items) else items[number]
    return Entry(item, column.parent, column.path[-1])


def _gather(column: Any, cells: list[Any]) -> Any:
    """Return the new cells in the kind of container that `column` is, if their shapes allow it."""
    if len(set(map(shape_of, cells))) == 1:
        if isinstance(column, Tensor):
            return wrap_like(column, torch.stack([unwrap(cell) for cell in cells]))
        if isinstance(column, np.ndarray) and column.dtype != object:
            return np.stack(cells)
    return tuple(cells) if isinstance(column, tuple) else cells
