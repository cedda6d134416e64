"""A priority queue for whole distances that are taken in rising order.

It is that of Ahuja, Mehlhorn, Orlin and Tarjan, "Faster algorithms for the shortest path problem"
(1990). An entry is an item, its distance, and the next entry of its bucket. Entry 0 is none.
"""

import numpy as np

from geomatch.kernels.jit import inline
from geomatch.kernels.simd import Lanes, Memory, convert, maximum, minimum, reinterpret

FAR = 1 << 29  # no length or distance is more, so that two can be added
BUCKETS = 32
ENTRY = 3


@inline
def whole_lengths(lengths: Lanes) -> Lanes:
    """The nearest that the queue can take."""
    return convert(minimum(maximum(lengths + 0.5, 0), FAR), np.int32)


@inline
def link(buckets: Memory, entries: Memory, entry: int, reach: int) -> None:
    """Put an entry in its bucket. The first holds those at `reach`, the least distance."""
    differing = np.float64(2 * (entries[ENTRY * entry + 1] ^ reach) + 1)
    bucket = (reinterpret(differing, np.int64) >> 52) - 1023  # the bits that differ
    entries[ENTRY * entry + 2], buckets[bucket] = buckets[bucket], entry


@inline
def advance(buckets: Memory, entries: Memory) -> int:
    """Refill the first bucket from the next that has entries. Returns their distance, or `FAR`."""
    for bucket in range(1, BUCKETS):
        entry, reach = buckets[bucket], FAR
        while entry:
            entry, reach = entries[ENTRY * entry + 2], min(reach, entries[ENTRY * entry + 1])
        entry, buckets[bucket] = buckets[bucket], 0
        while entry:
            following = entries[ENTRY * entry + 2]
            link(buckets, entries, entry, reach)
            entry = following
        if reach < FAR:
            return int(reach)
    return FAR
