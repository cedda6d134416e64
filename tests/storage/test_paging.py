import threading
from concurrent.futures import ThreadPoolExecutor, wait

import numba
import numpy as np
import pytest

from geomatch.kernels.paged import row
from geomatch_storage import DamagedError, Id, open_store
from geomatch_storage.pages import HUGE_PAGE
from geomatch_storage.paging import BATCH_TILES, PagedArray, Pager
from geomatch_storage.windows import RECENT_TILES, Window

TILE = 4096 * 8  # of a small array


@pytest.fixture
def store():
    with open_store("memory://") as opened:
        yield opened


@pytest.mark.parametrize("budget", [None, 3 * TILE])
def test_it_behaves_as_a_plain_array(store, budget):
    rng, pager = np.random.default_rng(0), Pager(store, budget)
    plain, array = np.zeros(50_001), pager.array(50_001, float)
    for step in range(120):
        start, stop = np.sort(rng.integers(len(plain) + 1, size=2))
        plain[start:stop] = values = rng.random(stop - start)
        array.write(start, values)
        places = rng.integers(len(plain), size=20)
        assert (array.take(places) == plain[places]).all()
        assert pager.resident_bytes <= (budget or 0)
        if step % 10 == 0:
            root = array.save()
            array.free()
            array = pager.open(root)
        if step % 25 == 0:
            rows = int(rng.integers(30_000, 60_000))
            array, plain = array.resized(rows), np.append(plain, np.zeros(rows))[:rows]
    assert (array.read() == plain).all()


def test_a_save_writes_only_what_changed(store):
    array = Pager(store).wrap(np.arange(40 * 4096.0))
    first, written = array.save(), store.bytes_written
    assert array.save() == first
    array.write(5000, np.ones(1))
    assert array.save() != first
    assert TILE < store.bytes_written - written < 2 * TILE


@numba.njit(nogil=True)
def _add_one(array, places):
    for place in places:
        row(array, place, 1)[0] += 1


def test_kernels_on_threads_fault_tiles_in_and_out(store):
    pager = Pager(store, 3 * (RECENT_TILES + 8) * TILE)
    array = pager.from_tiles((400 * 4096,), np.dtype(float), 4096, [])
    places = np.random.default_rng(0).integers(array.rows // 3, size=(3, 1500)) * 3 + [
        [0],
        [1],
        [2],
    ]

    def work(own):
        with Window(pager, 3) as window:
            _add_one(window.paged(array, write=True), own)

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(work, places))
    assert pager.tiles_loaded > 400
    assert pager.resident_bytes <= pager.budget
    assert (array.read() == np.bincount(places.ravel(), minlength=array.rows)).all()


def test_two_threads_do_not_both_take_the_last_room(store, monkeypatch):
    pager, both_loading = Pager(store, 3 * TILE), threading.Barrier(2, timeout=60)
    idle, *arrays = (pager.from_tiles((2 * 4096,), np.dtype(float), 4096, []) for _ in range(3))
    idle.read()
    for array in arrays:
        monkeypatch.setattr(array, "fill", lambda tiles: both_loading.wait())
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(lambda array: array.read(0, 1), arrays))
    assert pager.resident_bytes <= pager.budget


def test_a_store_error_reaches_the_caller_through_a_kernel(store):
    pager = Pager(store, 10 * TILE)
    array = pager.array(2 * 4096, float)
    array.replace_tile(1, Id(bytes(32)))
    with pytest.raises(DamagedError), Window(pager) as window:
        _add_one(window.paged(array, write=True), np.array([0, 5000, 1]))
    assert array.read(0, 2).tolist() == [1, 0]


def test_large_tiles_go_in_and_out_in_batches_on_threads(store):
    pager, step = Pager(store, 64 << 20), 5 * 2048 + 77
    array = pager.array(2**20, np.int32, 32)
    assert array.tile_bytes * BATCH_TILES == HUGE_PAGE

    def add_own_number(start):
        pager.fetch(array, start // 2, start // 2 + 4 * step)
        with Window(pager, 3) as window:
            window.rows(array, start, start + step, write=True)[:] += start

    with ThreadPoolExecutor(3) as threads:
        for _ in range(2):
            list(threads.map(add_own_number, range(0, array.rows, step)))
    assert pager.tiles_loaded > 256
    assert pager.resident_bytes == sum(array.resident) * array.tile_bytes < 72 << 20
    assert (array.read() == 2 * (np.arange(array.rows) // step * step)[:, None]).all()


def test_a_small_budget_still_holds_many_tiles(store):
    assert Pager(store, 12 << 20).array(10**8, float).tile_bytes == TILE


def test_a_tile_that_changes_while_it_is_evicted_keeps_the_change(store, monkeypatch):
    pager, put = Pager(store, 2 * TILE), store.put
    array = pager.from_tiles((4096,), np.dtype(float), 4096, [])
    array.write(0, np.ones(1))

    def put_and_change(tile):
        monkeypatch.setattr(store, "put", put)
        with ThreadPoolExecutor(1) as other:
            other.submit(array.write, 1, np.ones(1)).result(60)
        return put(tile)

    monkeypatch.setattr(store, "put", put_and_change)
    pager.set_budget(0)
    assert pager.resident_bytes == 0
    assert array.read(0, 3).tolist() == [1, 1, 0]


@pytest.mark.parametrize("action", [PagedArray.flush, PagedArray.free])
def test_an_array_waits_for_its_tile_that_another_thread_evicts(store, monkeypatch, action):
    pager, put, calls = Pager(store, 2 * TILE), store.put, []
    array = pager.wrap(np.ones(4096))

    def put_slowly(tile):
        calls.append(other.submit(action, array))
        assert not wait(calls, timeout=0.1).done
        return put(tile)

    monkeypatch.setattr(store, "put", put_slowly)
    with ThreadPoolExecutor(1) as other:
        pager.set_budget(0)
    assert calls[0].result() != [None]


def test_only_a_scan_reads_ahead(store):
    array = Pager(store, 64 << 20).array(2**20, np.int32, 32)
    for tile in (*range(BATCH_TILES + 1), 5 * BATCH_TILES):
        array.read(tile * array.tile_rows, tile * array.tile_rows + 1)
    assert np.flatnonzero(array.resident).tolist() == [*range(2 * BATCH_TILES), 5 * BATCH_TILES]


def test_a_pass_over_an_array_larger_than_the_budget_evicts_nothing(store):
    pager, values = Pager(store, 4 * TILE), np.arange(20 * 4096)
    small, large = pager.wrap(np.ones(4096)), pager.array(30 * 4096, float)
    large.write(100, values)
    assert (large.read(100) == np.pad(values, (0, 10 * 4096 - 100))).all()
    assert np.flatnonzero(large.resident).tolist() == [0, 20]
    assert small.resident[0]
