import threading
import weakref

import numpy as np
import pytest

from torchfruc._kernels.cpu.runtime.tasks import kernel, run
from torchfruc._kernels.cpu.runtime.threads import Workers


@pytest.fixture(autouse=True)
def _four_threads(monkeypatch):
    monkeypatch.setattr("torch.get_num_threads", lambda: 4)


@kernel
def count_visits(band, visits):
    for y in range(band.top, band.bottom):
        visits[band.n, y] += 1


@pytest.mark.parametrize("size", [(0, 1), (1, 1), (3, 7), (1, 1000), (100_000, 1)], ids=str)
def test_each_row_of_each_sample_is_taken_once(size):
    visits = np.zeros((size[0] + 1, size[1] + 1), np.int64)
    run(count_visits, size, visits)
    assert (visits[:-1, :-1] == 1).all() and visits.sum() == size[0] * size[1]


def test_all_threads_work_at_once_and_are_waited_for():
    meeting, done = threading.Barrier(4, timeout=60), []

    def work():
        meeting.wait()
        done.append(threading.get_ident())

    with Workers(work, 9):
        work()
    assert len(set(done)) == 4


def test_a_workers_error_reaches_the_caller():
    meeting, caller = threading.Barrier(2, timeout=60), threading.get_ident()

    def work():
        meeting.wait()
        if threading.get_ident() != caller:
            raise MemoryError

    with pytest.raises(MemoryError), Workers(work, 1):
        work()


def test_idle_threads_hold_no_frames():
    visits = np.zeros((8, 1), np.int64)
    run(count_visits, (8, 1), visits)
    alive = weakref.ref(visits)
    del visits
    assert alive() is None
