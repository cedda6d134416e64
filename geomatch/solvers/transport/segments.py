"""Potentials that a pivot shifts in one short pass of vectors, however large the subtree.

A closed walk round the tree makes each subtree one run, and a pivot only rearranges a few runs
(Tarjan, Dynamic trees as search trees via Euler tours, applied to the network simplex algorithm,
1997). So the walk is cut into segments, whose items stay where they are. Each segment has the time
at which the walk reaches it, and an offset that is added to its nodes' potentials. Pivots split
segments, and when there are too many, the walk is laid out afresh.
"""

import math
from typing import NamedTuple

import numpy as np

from geomatch.kernels.jit import inline, subroutine
from geomatch.kernels.metrics import LANES
from geomatch.kernels.simd import load, pointer, store, where
from geomatch.solvers.transport.basis import Basis, Floats, Indices, widened

WIDTH = 2 * LANES  # segments that are moved at once
SPLITS = 6  # in a pivot, at most
ROOM = 12  # segments, times the root of the nodes: it balances the passes against the layouts


class Segments(NamedTuple):
    """The walk's items are a visit to each node, under its number, and two arcs for each edge.

    A node's edge is walked towards its parent by its entry in `arcs`, and back by that xor 1.
    `places` and `items` are inverses. A fresh segment has 2 ** `bits` places, and `used[0]`
    segments are in use.
    """

    bits: int
    arcs: Indices
    places: Indices
    items: Indices
    of_item: Indices
    used: Indices
    starts: Indices
    stops: Indices
    times: Indices
    offsets: Floats


def segments_of(basis: Basis) -> Segments:
    """The walk round a basis fresh from `span_plan`, as one segment, for `lay_out`."""
    root = len(basis.parent) - 1
    down, up = basis.down[:root], basis.up[:root]
    widths = np.ones(2 * root, np.int32)
    widths[down] = 2  # a node is visited just after the arc down to it
    ends = np.cumsum(widths, dtype=np.int32)
    first_arc = root + 1 + (root + 1) % 2
    places = np.zeros(first_arc + 2 * root, np.int32)
    places[:root] = ends[down]
    places[first_arc::2], places[first_arc + 1 :: 2] = ends[up], ends[down] - 1
    # One unused item may keep the arcs in pairs. It comes last.
    places[root + 1 : first_arc] = len(places) - 1
    bits = len(places).bit_length() // 2 - 1
    most = (len(places) >> bits) + ROOM * math.isqrt(root) + 2 * WIDTH
    starts, stops, times = np.zeros((3, most), np.int32)
    arcs = np.arange(first_arc, len(places), 2, dtype=np.int32)
    items, of_item = np.zeros((2, len(places)), np.int32)
    used = np.ones(1, np.int32)
    return Segments(bits, arcs, places, items, of_item, used, starts, stops, times, np.zeros(most))


@inline
def potential_of(basis: Basis, segments: Segments, node: int) -> float:
    offset = pointer(segments.offsets, 0)[pointer(segments.of_item, 0)[node]]
    return float(pointer(basis.potential, 0)[node] + offset)


@inline
def _time_of(segments: Segments, item: int) -> int:
    own = pointer(segments.of_item, 0)[item]
    delay = pointer(segments.times, 0)[own] - pointer(segments.starts, 0)[own]
    return widened(pointer(segments.places, 0)[item] + delay)


@subroutine
def lay_out(basis: Basis, segments: Segments) -> None:
    """Put each item at its time, in equal segments, and leave the whole potentials in the basis."""
    for node in range(len(basis.potential)):
        basis.potential[node] = potential_of(basis, segments, node)
    length, bits = len(segments.items), segments.bits
    for item in range(length):
        time = _time_of(segments, item)
        segments.places[item], segments.of_item[item] = time, time >> bits
        pointer(segments.items, 0)[time] = item
    segments.used[0] = (length - 1 >> bits) + 1
    for own in range(segments.used[0]):
        segments.starts[own] = segments.times[own] = own << bits
        segments.stops[own], segments.offsets[own] = min(own + 1 << bits, length), 0.0


@subroutine
def _split(segments: Segments, item: int, is_after: bool) -> None:
    """Make a segment end just before an item, or just after it. The shorter part is the new one."""
    starts, stops, times = segments.starts, segments.stops, segments.times
    old, place, new = segments.of_item[item], segments.places[item] + is_after, segments.used[0]
    start, stop = starts[old], stops[old]
    if not start < place < stop:
        return
    early, late = (new, old) if place - start < stop - place else (old, new)
    times[early], times[late] = times[old], times[old] + place - start
    starts[early], stops[early], starts[late], stops[late] = start, place, place, stop
    segments.offsets[new], segments.used[0] = segments.offsets[old], new + 1
    for at in range(starts[new], stops[new]):
        pointer(segments.of_item, 0)[pointer(segments.items, 0)[at]] = new


@subroutine
def graft(basis: Basis, segments: Segments, arc: int, inner: int, outer: int, rise: float) -> None:
    """Cut off the subtree under an arc, and hang it by its node `inner` from the node `outer`.

    The arc then leads from `inner` to `outer`, whose potential is lower by `rise`.
    """
    change = potential_of(basis, segments, outer) + rise - potential_of(basis, segments, inner)
    for item in (widened(arc), widened(arc ^ 1)):
        _split(segments, item, False)
        _split(segments, item, True)
    _split(segments, inner, False)
    _split(segments, outer, True)
    down, up = _time_of(segments, arc ^ 1), _time_of(segments, arc)
    top, stem = _time_of(segments, inner), _time_of(segments, outer)
    length = up + 1 - down
    first = stem + 1 if stem < down else stem + 1 - length
    for at in range(0, segments.used[0], WIDTH):
        times, offsets = load(segments.times, at, WIDTH), load(segments.offsets, at, WIDTH)
        inside = where(times < top, np.int32(first + up - top - down), first + 1 - top)
        outside = where(times > stem, np.int32(length), 0) - where(times > up, np.int32(length), 0)
        is_moved = (times > down) & (times < up)
        store(segments.times, at, times + where(is_moved, inside, outside))
        store(segments.offsets, at, offsets + where(is_moved, change, 0.0))
    segments.times[segments.of_item[arc ^ 1]] = first
    segments.times[segments.of_item[arc]] = first + length - 1
    if segments.used[0] + SPLITS + WIDTH > len(segments.times):
        lay_out(basis, segments)
