"""Work on one thread, with spare work beside it."""

import threading
import weakref
from contextlib import closing

import numpy as np
import pytest

from geomatch.runtime.tasks import WorkerPool
from geomatch_storage.paging import Pager


@pytest.fixture
def pool():
    with closing(WorkerPool(Pager(), 2)) as opened:
        yield opened


def test_one_thread_leaves_the_spare_work_undone():
    assert WorkerPool(Pager(), 1).beside(lambda: True, pytest.fail, 60)


def test_the_serial_thread_runs_beside_the_spare_work_and_then_joins_in(pool):
    both, slices = threading.Barrier(2, timeout=60), iter([False, False, True])

    def serial():
        both.wait()
        return next(slices)

    def spare():
        for _ in range(3):
            both.wait()
        return bool(pool.each(lambda _: both.wait(), range(2)))

    assert pool.beside(serial, spare, 60)


def test_endless_work_ends_at_the_deadline_or_on_a_signal(pool):
    assert not pool.beside(lambda: False, lambda: False, 0)
    pool.stopping = True
    assert not pool.beside(lambda: False, lambda: False, 3600)


def test_an_error_on_either_side_ends_both(pool):
    for serial, spare in ((lambda: 1 / 0, lambda: False), (lambda: False, lambda: 1 / 0)):
        with pytest.raises(ZeroDivisionError):
            pool.beside(serial, spare, 3600)


def test_tasks_that_find_every_helper_busy_leave_nothing_behind(pool):
    def serial():
        kept = weakref.ref(pool.each(np.zeros, [1, 2])[0])
        return kept() is None

    assert pool.beside(serial, lambda: True, 0)
