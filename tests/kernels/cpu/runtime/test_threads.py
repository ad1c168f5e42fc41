import threading
import weakref

import numpy as np
import pytest

from torchfruc.kernels.cpu.runtime.compiler import Kernel
from torchfruc.kernels.cpu.runtime.tasks import claim
from torchfruc.kernels.cpu.runtime.threads import run, together


@pytest.fixture(autouse=True)
def _four_threads(monkeypatch):
    monkeypatch.setattr("torch.get_num_threads", lambda: 4)


@Kernel
def count_visits(queue, _, visits):
    for task in claim(queue):
        visits[task] += 1


@pytest.mark.parametrize("tasks", [0, 1, 3, 100_000])
def test_each_task_runs_once(tasks):
    visits = np.zeros(tasks + 1, np.int64)
    run(count_visits, tasks, visits)
    assert visits.tolist() == [1] * tasks + [0]


def test_all_threads_work_at_once_and_are_waited_for():
    meeting, done = threading.Barrier(4, timeout=60), []
    together(lambda: (meeting.wait(), done.append(threading.get_ident())), 9)
    assert len(set(done)) == 4


def test_a_helpers_error_reaches_the_caller():
    meeting, caller = threading.Barrier(2, timeout=60), threading.get_ident()

    def work():
        meeting.wait()
        if threading.get_ident() != caller:
            raise MemoryError

    with pytest.raises(MemoryError):
        together(work, 2)


def test_idle_threads_hold_no_frames():
    visits = np.zeros(8, np.int64)
    run(count_visits, 8, visits)
    alive = weakref.ref(visits)
    del visits
    assert alive() is None
