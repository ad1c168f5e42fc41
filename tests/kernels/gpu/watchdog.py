"""Watching every load and store of Triton's interpreter."""

import contextlib
import dataclasses
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch
from triton.runtime import interpreter


class Buffer:
    def __init__(self, name, tensor):
        steps = zip(tensor.shape, tensor.stride(), strict=True)
        self.name, self.start, self.size = name, tensor.data_ptr(), tensor.element_size()
        self.length = sum((size - 1) * step for size, step in steps) + 1
        self.stop = self.start + self.length * self.size
        self.uses, self.values, self.written = set(), None, None

    def note(self, addresses, values):
        """Whoever stores to one place must store the same value."""
        at, values = (addresses - self.start) // self.size, values.view(f"u{values.itemsize}")
        if self.values is None:
            self.values = np.zeros(self.length, values.dtype)
            self.written = np.zeros(self.length, bool)
        clash = (self.written[at] & (self.values[at] != values)).any()
        self.values[at], self.written[at] = values, True
        assert not clash and (self.values[at] == values).all(), f"stores race for {self.name}"


class Watchdog:
    """Fails a launch that strays from its arguments, or whose result depends on the threads' order.

    The interpreter runs programs in turn, which hides races. There is none if each argument is only
    loaded, only changed by integer atomics, or only stored, with one value for each place.
    """

    def __init__(self):
        self.buffers = []

    def begin(self, names, args):
        tensors = [(n, x) for n, x in zip(names, args, strict=False) if torch.is_tensor(x)]
        self.buffers = [Buffer(name, x) for name, x in tensors if x.numel()]

    def check(self, use, pointers, mask, values=None):
        live = mask.data.astype(bool, copy=False)
        addresses = pointers.data.ravel() if live.all() else pointers.data[live]
        values = None if values is None else values.data[live]
        while addresses.size:
            lowest, highest = int(addresses.min()), int(addresses.max())
            homes = [b for b in self.buffers if b.start <= lowest < b.stop]
            assert homes, f"a {use} is outside every argument"
            home = max(homes, key=lambda b: (b.stop > highest, b.uses == {use}, b.stop))
            home.uses.add(use)
            assert len(home.uses) == 1, f"{home.name} has a {' and a '.join(home.uses)}"
            if values is None and highest < home.stop:
                return
            here = addresses < home.stop
            if values is not None:
                home.note(addresses[here], values[here])
                values = values[~here]
            addresses = addresses[~here]


@contextlib.contextmanager
def watching():
    """Check all accesses."""
    dog, builder = Watchdog(), interpreter.interpreter_builder
    load, store, atomic = (
        getattr(builder, f"create_{name}") for name in ("masked_load", "masked_store", "atomic_rmw")
    )
    start = interpreter.GridExecutor.__call__

    def started(self, *args, **options):
        dog.begin(self.arg_names, args)
        return start(self, *args, **options)

    def loaded(pointers, mask, other, *rest):
        dog.check("load", pointers, mask)
        values = load(pointers, mask, other, *rest)
        if other is None:  # the interpreter gives zeros, and a GPU anything
            values.data[mask.data == 0] = 77
        return values

    def stored(pointers, value, mask, *rest):
        dog.check("store", pointers, mask, value)
        return store(pointers, value, mask, *rest)

    def changed(operation, pointers, value, mask, *rest):
        assert value.dtype.is_int(), "float atomics depend on the order of programs"
        dog.check("atomic", pointers, mask)
        return atomic(operation, pointers, value, mask, *rest)

    hooks = {"create_masked_load": loaded, "create_masked_store": stored}
    with (
        mock.patch.multiple(builder, **hooks, create_atomic_rmw=changed),
        mock.patch.object(interpreter.GridExecutor, "__call__", started),
        hurried(),
    ):
        yield


@contextlib.contextmanager
def hurried():
    """Skip what the interpreter does for nothing: idle assertions, and patching at every call."""
    builder, patch = interpreter.interpreter_builder, interpreter._patch_lang
    languages = SimpleNamespace(__globals__={"tl": interpreter.tl, "core": interpreter.tl.core})
    unchecked = dataclasses.replace(builder.options, sanitize_overflow=False)

    def called(self, *args, **options):
        return self.rewrite()(*args, **options)

    with (
        mock.patch.object(builder, "options", unchecked),
        mock.patch.object(interpreter.InterpretedFunction, "__call__", called),
        mock.patch.object(interpreter, "_patch_lang", lambda _: patch(languages)),
    ):
        yield
