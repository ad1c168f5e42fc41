from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from torchfruc.kernels.cpu.runtime import memory
from torchfruc.kernels.cpu.runtime.memory import recycled

SHAPE = 3, 300, 401


@pytest.fixture(autouse=True)
def unused(monkeypatch):
    monkeypatch.setattr(memory, "_unused", {})
    return memory._unused


def test_an_array_that_is_gone_leaves_its_memory_to_one_of_its_size(unused):
    first = recycled(SHAPE, np.uint16)
    assert (first.shape, first.dtype) == (SHAPE, np.uint16)
    first.fill(0x0707)
    del first
    assert len(unused) == 1
    assert (recycled((2, 3, 300, 401), np.uint8) == 7).all()


@pytest.mark.parametrize(
    "keep",
    [lambda a: a[1:, ::2], lambda a: a.view(np.int8).T[0], lambda a: torch.from_numpy(a[0])[5:]],
    ids=["slice", "view of a view", "tensor"],
)
def test_memory_is_not_handed_out_while_any_view_has_it(keep, unused):
    view = keep(recycled(SHAPE, np.uint8))
    view[...] = 1
    assert not unused
    recycled(SHAPE, np.uint8).fill(2)
    assert (view == 1).all()


def test_no_more_than_the_limit_is_kept(unused):
    arrays = [recycled((memory.KEPT_BYTES // 8,), np.uint8) for _ in range(20)]
    arrays.clear()
    assert sum(map(len, unused.values())) == memory.KEPT_BYTES


def test_threads_never_share_an_array():
    def keeps_its_value(value):
        array = recycled(SHAPE, np.uint8)
        array.fill(value)
        return (array == value).all()

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(keeps_its_value, list(range(256)) * 4))
