"""Guard values round every buffer of a kernel. Unlike the watchdog, these work on a GPU too."""

import contextlib
from unittest import mock

import torch
from launches import KERNEL_CLASS

MARGIN, GUARD = 4096, 0xA5  # bytes


def span(tensor):
    """The bytes from a tensor's first element to its last."""
    last = sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.detach().as_strided((last + 1,), (1,)).view(torch.uint8)


def run_between_guards(start, args, options):
    copies, args = [], list(args)
    for n, tensor in enumerate(args):
        if torch.is_tensor(tensor) and tensor.numel():
            own = span(tensor)
            room = own.new_full((len(own) + 2 * MARGIN,), GUARD)
            inner = room[MARGIN:-MARGIN].copy_(own)
            args[n] = inner.view(tensor.dtype).as_strided(tensor.shape, tensor.stride())
            copies.append((own, own.clone(), room))
    start(*args, **options)
    for own, before, room in copies:
        assert (torch.cat([room[:MARGIN], room[-MARGIN:]]) == GUARD).all(), "a guard has changed"
        if (changed := room[MARGIN:-MARGIN] != before).any():
            own.data[changed] = room[MARGIN:-MARGIN][changed]


@contextlib.contextmanager
def guarded():
    """A stray store changes a guard. A stray load, or one of memory never written, spoils a result.

    Deterministic mode fills new tensors with NaN or the largest integer.
    """
    with_grid = KERNEL_CLASS.__getitem__

    def guarding(kernel, grid):
        return lambda *args, **options: run_between_guards(with_grid(kernel, grid), args, options)

    was = torch.are_deterministic_algorithms_enabled()
    torch._C._set_deterministic_algorithms(True)  # the public call would import the compiler
    try:
        with mock.patch.object(KERNEL_CLASS, "__getitem__", guarding):
            yield
    finally:
        torch._C._set_deterministic_algorithms(was)
