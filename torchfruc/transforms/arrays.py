"""Timed entries that have a row of one shape for each frame, resampled for all slots at once.

The times that the frames show stay on their device, so labels on a GPU need not wait for it.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torchvision.tv_tensors import BoundingBoxFormat

from torchfruc._dispatch.copying import select
from torchfruc._utils.tables import plan_table
from torchfruc.transforms.coordinates import move_coordinates
from torchfruc.transforms.masks import move_masks
from torchfruc.transforms.origins import FrameOrigins, PairMotion
from torchfruc.transforms.values import mix_values

Reader = Callable[[Sequence[int]], Tensor]  # gives an entry's rows for some rising frame numbers


def resample_rows(
    read: Reader, role: str, origins: FrameOrigins, box_format: BoundingBoxFormat | None = None
) -> Tensor:
    """Return an entry's row for each slot. Only the rows that those need are read.

    Args:
        read: Gives the rows of the source frames.
        role: Any but `"clip"` and `"static"`.
        origins: Those of the slots.
        box_format: That of `BoundingBoxes`.
    """
    needed = sorted({number for span in origins.shown for number in (span.start, span.end)})
    sources = read(needed)
    if not needed:  # the batch is empty
        return sources
    if role in ("linear", "rotation"):
        sources = _as_floats(sources)
    row_of = {number: row for row, number in enumerate(needed)}
    pairs = [(row_of[span.start], row_of[span.end]) for span in origins.shown]
    starts, ends = plan_table(pairs, sources.device).unbind(1)
    is_precise = sources.dtype in (torch.float64, torch.complex128)
    t = origins.shown_times(sources.device, torch.float64 if is_precise else torch.float32)

    if role in ("linear", "rotation"):
        new = mix_values(sources[starts], sources[ends], t, rotation=role == "rotation")
        return _keep_clocks_running(new, read, origins)
    if role in ("boxes", "keypoints"):
        return move_coordinates(select(sources, starts), select(sources, ends), t, role, box_format)
    rows = torch.where(t > 0.5, ends, starts)
    if role == "mask" and (motion := origins.motion()):
        moved, moved_rows = _move_masks(sources, row_of, origins, motion)
        rows = torch.where((t > 0) & (t < 1), len(sources) + moved_rows, rows)
        sources = torch.cat([sources, moved])
    return select(sources, rows)


def _move_masks(
    sources: Tensor, row_of: dict[int, int], origins: FrameOrigins, motion: PairMotion
) -> tuple[Tensor, Tensor]:
    """Return the masks of all new frames, and the row that each slot has among them."""
    # Every pair is given as many phases as the busiest has, so that all go in one batch.
    most = max(map(len, origins.slots_by_pair.values()))
    phases = [[0.0] * most for _ in origins.slots_by_pair]
    rows = [0] * len(origins.shown)
    for pair, slots in enumerate(origins.slots_by_pair.values()):
        for nth, slot in enumerate(slots):
            phases[pair][nth] = origins.shown[slot].phase
            rows[slot] = pair * most + nth
    device = sources.device
    pairs = [(row_of[start], row_of[end]) for start, end in origins.slots_by_pair]
    first, second = (select(sources, side) for side in plan_table(pairs, device).unbind(1))
    moved = move_masks(first, second, motion, plan_table(phases, device, torch.float32))
    return moved.flatten(0, 1), plan_table(rows, device)


def _keep_clocks_running(values: Tensor, read: Reader, origins: FrameOrigins) -> Tensor:
    """Give timestamps the time at which each frame is due, even if that frame is a copy.

    A clip's values are timestamps if they are one rising number for each frame.
    """
    if values.shape[1:].numel() != 1 or values.is_complex():
        return values
    sources = _as_floats(read(range(origins.frames.numel()))).flatten()
    is_clock = (sources.reshape(-1, origins.frames[-1]).diff() > 0).all(1)
    starts, ends, phases = zip(*origins.due, strict=True)
    early, late = sources[plan_table([starts, ends], sources.device)]
    due = mix_values(early, late, plan_table(phases, sources.device, sources.dtype))
    kept = torch.where(is_clock.repeat_interleave(origins.count), due, values.flatten())
    return kept.view(values.shape)


def _as_floats(values: Tensor) -> Tensor:
    return values if values.is_floating_point() or values.is_complex() else values.double()
