"""The folder back end across processes, and the facts about LMDB that it leans on."""

import os
import random
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import lmdb
import pytest

from geomatch_storage import STORE_OVERHEAD, RunBusyError, open_store
from geomatch_storage.backends import Guard
from geomatch_storage.backends.lmdb import LmdbBackend
from geomatch_storage.backends.lmdb_file import LmdbFile
from geomatch_storage.backends.lmdb_structure import Structure
from geomatch_storage.offline.census import take_census
from geomatch_storage.offline.collecting import collect_garbage
from geomatch_storage.paging import Tile
from tests.storage.trees import commit_trees, put_tree, reachable

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def start(script, *arguments):
    preamble = "import sys; from geomatch_storage import *; from tests.storage.trees import *\n"
    return subprocess.Popen(
        [sys.executable, "-c", preamble + textwrap.dedent(script), *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def output_of(script, *arguments):
    with start(script, *arguments) as process:
        output = process.communicate()[0]
    assert process.returncode == 0
    return output


def test_a_live_holder_blocks_and_a_killed_one_does_not(tmp_path):
    script = """
        store = open_store(sys.argv[1])
        run = store.open_run("a")
        run.commit(put_tree(store, "ab"), {})
        put_tree(store, "cd")
        store.flush()
        print(flush=True)
        input()
    """
    with start(script, tmp_path) as holder:
        holder.stdout.readline()
        with open_store(tmp_path) as store:
            with pytest.raises(RunBusyError):
                store.open_run("a")
            assert collect_garbage(store).garbage.count == 0
            holder.kill()
            holder.wait()
            assert collect_garbage(store).garbage.count == 3
            with store.open_run("a") as run:
                assert run.latest().sequence == 1


def test_check_and_gc_beside_a_busy_writer(tmp_path):
    script = """
        import select
        with open_store(sys.argv[1]) as store, store.open_run("live") as run:
            step = 0
            while not select.select([sys.stdin], [], [], 0)[0]:
                state = put_tree(store, range(step, step + 20), size=5000)
                store.flush()
                run.commit(state, {})
                assert len(reachable(store, [state])) == 21
                step += 3
                print(step, flush=True)
    """
    with open_store(tmp_path) as store, start(script, tmp_path) as writer:
        for step in range(15):
            assert writer.stdout.readline()
            commit_trees(store, "sharer", range(step * 3, step * 3 + 30), size=5000, finished=True)
            assert take_census(store).faults == ()
            assert collect_garbage(store).skipped == {"live": "in use"}
        writer.communicate("stop\n")
        assert writer.returncode == 0
        assert take_census(store).faults == ()


@linux_only
@pytest.mark.parametrize(("groups", "leaves", "size"), [(20, 20, 256 << 10), (20, 1000, 300)])
def test_memory_stays_within_the_stated_overhead(tmp_path, groups, leaves, size):
    """The parent's small map must also follow the child's growth."""
    script = """
        import numpy, os
        def uncache():  # pages that are read ahead from the disk are mapped in larger pieces
            with open(sys.argv[1] + "/data.mdb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        groups, leaves, size = map(int, sys.argv[2:])
        def status(name):
            return int(open("/proc/self/status").read().split(name)[1].split()[0]) << 10
        before = status("VmRSS:")
        with open_store(sys.argv[1]) as store:
            for version in range(2):
                uncache()
                with store.open_run("a") as run:
                    run.latest()
                    labels = (range(g * leaves, (g + 1) * leaves) for g in range(version, groups))
                    run.commit(store.put(Branch([put_tree(store, x, size) for x in labels])), {})
            uncache()
            with store.open_run("a") as run:  # dropping most of it makes the file compact itself
                state = store.put(Branch(store.get(run.latest().state, Branch).children[:5]))
                run.commit(state, {}, finished=True)
            print(status("VmHWM:") - before)
    """
    with open_store(tmp_path) as store:
        assert int(output_of(script, tmp_path, groups, leaves, size)) < STORE_OVERHEAD
        assert take_census(store).kinds["leaf"].count == 5 * leaves
    (tmp_path / "data.mdb").unlink()


@linux_only
def test_a_store_opens_under_an_address_space_limit(tmp_path):
    script = """
        import resource
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + (200 << 20),) * 2)
        commit_trees(sys.argv[1], "a", "ab")
    """
    output_of(script, tmp_path)
    with open_store(tmp_path) as store:
        assert len(reachable(store, [store.checkpoints("a")[0].state])) == 3


def test_freed_space_is_used_again(tmp_path):
    trees = [range(step * 10, step * 10 + 10) for step in range(30)]
    commit_trees(tmp_path, "a", *trees, size=100_000)
    assert os.path.getsize(tmp_path / "data.mdb") < 3.5 * 10 * 100_000


def test_the_file_shrinks_when_a_run_ends_small(tmp_path):
    commit_trees(tmp_path, "a", range(40), range(40, 80), [0], finished=True, size=100_000)
    assert os.path.getsize(tmp_path / "data.mdb") < 2 * 100_000


def test_a_file_that_lmdb_leaves_short_is_not_taken_for_truncated(tmp_path):
    """LMDB does not write pages that a transaction takes and frees again, even at the very end."""
    short_files = 0
    for seed in range(12):
        generator, folder = random.Random(seed), str(tmp_path / str(seed))
        records = {}
        for size in (50, 500, 2020, 9000):
            with closing(LmdbBackend(folder, durable=False)) as backend:
                assert backend.faults() == []
                assert sorted(backend.held("a")) == sorted(records)
                new = {
                    generator.randbytes(32): bytes(size) for _ in range(generator.randrange(300))
                }
                backend.put("a", list(new.items()))
                records |= new
                gone = generator.sample(list(records), len(records) * 9 // 10)
                backend.release("a", gone, Guard("absent", None))
                for key in gone:
                    del records[key]
            with open(f"{folder}/data.mdb", "rb") as file:
                short_files += Structure(folder, file.fileno()).is_short
    assert short_files > 0


def test_no_flipped_byte_ends_the_process_or_is_read_as_data(tmp_path):
    """The flips go where LMDB is trusting: the fronts of pages, and the headers of nodes."""
    script = """
        import random, warnings
        from contextlib import closing
        from pathlib import Path
        from geomatch_storage.backends.lmdb import LmdbBackend
        from geomatch_storage.offline.census import take_census
        from geomatch_storage.offline.collecting import collect_garbage
        warnings.simplefilter("ignore")
        folder, generator, refused = Path(sys.argv[1]), random.Random(1), 0
        commit_trees(folder, "a", range(40), range(20, 60), range(30, 70), size=200)
        commit_trees(folder, "b", "ab", "bc", size=5000)
        sound = (folder / "data.mdb").read_bytes()
        for flip in range(250):
            page = generator.randrange(0, len(sound), 4096)
            node = int.from_bytes(sound[page + 16 : page + 18], sys.byteorder) % 4080
            at = page + generator.choice([generator.randrange(24), node + generator.randrange(16)])
            damaged = bytearray(sound)
            damaged[at] ^= generator.choice([255, 1 << generator.randrange(8)])
            (folder / "data.mdb").write_bytes(damaged)
            try:
                with closing(LmdbBackend(str(folder), durable=False)) as backend:
                    store = open_store(backend)
                    take_census(store)
                    commit_trees(store, "a", range(9), finished=True)
                    collect_garbage(store)
                    leaves = store.get(store.checkpoints("a")[0].state, Branch).children
                    assert store.get_many(leaves, Leaf) == [leaf(k) for k in range(9)]
            except StoreError:
                refused += 1
        print(refused)
    """
    assert 25 < int(output_of(script, tmp_path)) < 225


def test_lmdb_refuses_to_open_a_file_twice(tmp_path):
    with lmdb.open(str(tmp_path), lib_version=0), pytest.raises(lmdb.Error, match="already open"):
        lmdb.open(str(tmp_path), lib_version=0)


def test_lmdb_has_no_checksums(tmp_path):
    with lmdb.open(str(tmp_path), lib_version=0) as env, env.begin(write=True) as write:
        write.put(b"key", b"right value")
    file = tmp_path / "data.mdb"
    file.write_bytes(file.read_bytes().replace(b"right", b"wrong"))
    with lmdb.open(str(tmp_path), lib_version=0) as env, env.begin() as read:
        assert read.get(b"key") == b"wrong value"


def test_the_file_is_in_the_format_of_lmdb_0_9(tmp_path):
    commit_trees(tmp_path, "a", "a")
    with lmdb.open(str(tmp_path), lib_version=0, lock=False, readonly=True) as env:
        assert list(env.begin().cursor().iternext(values=False)) == [
            b"held",
            b"records",
            b"refs",
            b"shared",
        ]


def test_a_large_file_is_extended_ahead_and_keeps_its_records(tmp_path, monkeypatch):
    monkeypatch.setattr("geomatch_storage.backends.lmdb_file._EXTENDED_FROM", 0)
    tiles = [Tile(data=bytes([k]) * 300_000) for k in range(40)]
    with open_store(tmp_path) as store:
        ids = [store.put(tile) for tile in tiles]
    assert (tmp_path / "data.mdb").stat().st_size > 40 * 300_000 + (4 << 20)
    with open_store(tmp_path, readonly=True) as store:
        assert store.get_many(ids, Tile) == tiles


def test_other_threads_read_and_put_while_one_writes(tmp_path, monkeypatch):
    tiles, done = [Tile(data=bytes([k]) * 300_000) for k in range(3)], []
    with open_store(tmp_path) as store, ThreadPoolExecutor(1) as other:
        ids = [store.put(tiles[0])]
        store.flush()
        ids.append(store.put(tiles[1]))

        def beside_the_write():
            ids.append(store.put(tiles[2]))
            return store.get_many(ids, Tile), list(store.backend.get(ids[1:]))

        def meanwhile(_):
            done.append(other.submit(beside_the_write).result(60))

        with monkeypatch.context() as patch:
            patch.setattr(LmdbFile, "_extend_ahead", meanwhile)
            store.flush()
        assert done == [(tiles, [None, None])]
    with open_store(tmp_path) as store:
        assert store.get_many(ids, Tile) == tiles


def test_a_bloated_file_is_compacted_once_its_run_is_closed(tmp_path):
    with open_store(tmp_path) as store:
        with store.open_run("a") as run:
            run.commit(put_tree(store, "abcdefgh", size=1 << 20), {})
            run.commit(put_tree(store, "i"), {}, finished=True)
            assert store.backend.stored_bytes() > 8 << 20
        assert store.backend.stored_bytes() < 1 << 20
