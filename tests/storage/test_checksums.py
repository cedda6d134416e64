"""A large record is hashed once in a process, and checked on every read."""

import pytest

from geomatch_storage import DamagedError, checksums, encode, open_store, reading
from geomatch_storage.refs import LOOSE_OWNER
from tests.storage.trees import Leaf, leaf

SIZE = checksums.MIN_BYTES


@pytest.fixture
def store(monkeypatch):
    monkeypatch.setattr(checksums, "_table", bytearray(len(checksums._table)))
    with open_store("memory://") as opened:
        yield opened


def test_sha256_is_computed_once(store, monkeypatch):
    hashed, id_of = [], reading.id_of
    monkeypatch.setattr(reading, "id_of", lambda data: hashed.append(data) or id_of(data))
    own, foreign = leaf("own", SIZE), leaf("foreign", SIZE)
    ids = [store.put(own), id_of(encode(foreign))]
    store.backend.put(LOOSE_OWNER, [(ids[1], encode(foreign))])
    store.flush()
    assert store.get_many(3 * ids, Leaf) == 3 * [own, foreign]
    assert hashed == [encode(foreign)]


def test_damage_is_found_after_a_sound_read(store):
    key, data = store.put(leaf("a", SIZE)), encode(leaf("a", SIZE))
    store.flush()
    for place in range(0, len(data), 997):
        store.backend.put(LOOSE_OWNER, [(key, data)])
        assert encode(store.get(key, Leaf)) == data
        flipped = bytearray(data)
        flipped[place] ^= 1 << place % 8
        store.backend.put(LOOSE_OWNER, [(key, bytes(flipped))])
        with pytest.raises(DamagedError, match="does not match its hash"):
            store.get(key, Leaf)


def test_a_record_does_not_pass_for_another_of_its_slot(store, monkeypatch):
    monkeypatch.setattr(checksums, "_SLOTS", 1)
    first, second = leaf("a", SIZE), leaf("b", SIZE)
    key, _ = store.put(first), store.put(second)
    store.flush()
    store.backend.put(LOOSE_OWNER, [(key, encode(second))])
    with pytest.raises(DamagedError):
        store.get(key, Leaf)
