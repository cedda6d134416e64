"""A priority queue for whole distances that are taken in rising order.

It is that of Ahuja, Mehlhorn, Orlin and Tarjan, "Faster algorithms for the shortest path problem"
(1990), with bytes for digits, so that few entries ever change their bucket. An entry is an item,
its distance, and the next entry of its bucket. Entry 0 is none.
"""

import numpy as np

from geomatch.kernels.jit import inline
from geomatch.kernels.simd import Lanes, Memory, convert, maximum, minimum

FAR = 1 << 29  # no length or distance is more, so that two can be added
BUCKETS = 4 << 8
ENTRY = 3


@inline
def whole_lengths(lengths: Lanes) -> Lanes:
    """The nearest that the queue can take."""
    return convert(minimum(maximum(lengths + 0.5, 0), FAR), np.int32)


@inline
def link(buckets: Memory, entries: Memory, entry: int, reach: int) -> None:
    """File an entry under the first byte in which it differs from `reach`, the least distance."""
    distance = entries[ENTRY * entry + 1]
    differing = distance ^ reach
    byte = int(differing >= 1 << 8) + int(differing >= 1 << 16) + int(differing >= 1 << 24)
    bucket = byte << 8 | distance >> 8 * byte & 255
    entries[ENTRY * entry + 2], buckets[bucket] = buckets[bucket], entry


@inline
def take_nearest(buckets: Memory, entries: Memory, reach: int) -> tuple[int, int]:
    """Take out the entries at the least distance. Returns the first and that, or 0 and `FAR`."""
    bucket = reach & 255
    while bucket < BUCKETS:
        entry, shift = buckets[bucket], 8 * (bucket >> 8)
        if not entry:
            bucket += 1
            continue
        buckets[bucket], reach = 0, (reach >> shift & -256 | bucket & 255) << shift
        if not shift:
            return int(entry), reach
        while entry:
            following = entries[ENTRY * entry + 2]
            link(buckets, entries, entry, reach)
            entry = following
        bucket = 0
    return 0, FAR
