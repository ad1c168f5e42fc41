"""The `times` of `resample`, as one row for all clips of a batch or as one row for each."""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfruc._dispatch.tracking import tracked
from torchfruc.rate.timeline import as_fraction

TimeRows = Tensor | list[list[Any]]  # (1, K) or (N, K)


def as_rows(times: Any, batch_shape: torch.Size) -> TimeRows:
    """Arrange the user's times in rows. A tensor stays one, so that it keeps its derivatives."""
    count = math.prod(batch_shape)
    if isinstance(times, (Tensor, np.ndarray)):
        is_per_clip = times.ndim > 1 and times.shape[:-1] in (batch_shape, (count,))
        if times.ndim == 1 or is_per_clip:
            rows = times.reshape(count, times.shape[-1]) if is_per_clip else times[None]
            return rows if isinstance(rows, Tensor) else rows.tolist()
    elif _is_row(times):
        items = list(times)
        if not any(_is_row(item) for item in items):
            return [items]
        is_rectangular = all(_is_row(row) and len(row) == len(items[0]) for row in items)
        if len(items) == count and is_rectangular:
            return [_as_list(row) for row in items]
    raise TypeError(
        f"times must be one list for all clips, such as [1.5, 2], or {count} lists of one length, "
        f"one for each clip; got {times!r}."
    )


def traced_times(rows: TimeRows, last: int | None) -> Tensor | None:
    """Return the times as a tensor if a graph or a derivative has to follow them, or else None.

    Args:
        rows: From `as_rows`.
        last: The latest time allowed, or None in a loop.
    """
    compiling = torch.compiler.is_compiling()
    if isinstance(rows, Tensor):
        if compiling or torch.func.debug_unwrap(rows) is not rows:
            return rows
        if tracked(rows):
            exact_times(rows, last)  # The values can be read here, which gives a better error.
            return rows
        return None
    if not compiling:
        return None

    # Plain numbers within the clip go into the graph. The rest is planned or refused outside it.
    times = [time for row in rows for time in row]
    if not times or not all(isinstance(time, (int, float)) for time in times):
        return None
    if last is not None and not all(0 <= float(time) <= last for time in times):
        return None
    return torch.tensor(rows, dtype=torch.float64, device="cpu")


def exact_times(rows: TimeRows, last: int | None) -> list[list[Fraction]]:
    """Return the times as fractions, if they lie from 0 to `last`. A loop has no `last`."""
    values = rows.tolist() if isinstance(rows, Tensor) else rows
    exact = [[as_fraction(time, "Each time") for time in row] for row in values]
    if last is None:
        return exact
    for row in exact:
        for time in row:
            if not 0 <= time.numerator <= last * time.denominator:
                raise ValueError(
                    f"times are counted in source frames and must lie from 0 to {last}, got "
                    f"{float(time)}. Multiply seconds by the frame rate, or pass loop=True."
                )
    return exact


def _is_row(times: Any) -> bool:
    is_iterable = isinstance(times, Iterable) and not isinstance(times, str)
    return is_iterable and getattr(times, "ndim", 1) == 1


def _as_list(row: Any) -> list[Any]:
    return row.tolist() if isinstance(row, (Tensor, np.ndarray)) else list(row)
