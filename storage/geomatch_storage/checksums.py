"""Recognise the bytes of a large record that this process has hashed before, without SHA-256.

A run under a memory cap reads each tile back several times, and SHA-256 would be most of that work.
XXH3 is thirty times as fast, and its 128 bits miss an accident no more often than matters.
"""

import xxhash

MIN_BYTES = 16 << 10  # a smaller record takes longer to fetch than to hash
_BYTES = 16
_SLOTS = 1 << 17  # 2 MB, for some gigabytes of tiles. A record that loses its slot is hashed again
_table = bytearray(_SLOTS * _BYTES)


def _slot(key: bytes) -> slice:
    start = int.from_bytes(key[:4]) % _SLOTS * _BYTES
    return slice(start, start + _BYTES)


def _checksum(key: bytes, data: bytes) -> bytes:
    """It depends on the ID too, so another record of the same slot does not pass for this one."""
    return (xxhash.xxh3_128_intdigest(data) ^ int.from_bytes(key[-_BYTES:])).to_bytes(_BYTES)


def remember(key: bytes, data: bytes) -> None:
    """Note that `key` is the SHA-256 of `data`."""
    if len(data) >= MIN_BYTES:
        _table[_slot(key)] = _checksum(key, data)


def recognises(key: bytes, data: bytes) -> bool:
    """Whether these are the bytes that were noted for `key`. False proves nothing."""
    return len(data) >= MIN_BYTES and _table[_slot(key)] == _checksum(key, data)
