"""Scan whole leaves in float32, for a shortlist of each lane's best targets.

That takes about as long as a leaf's bound would in float64. The shortlist is then costed exactly,
and all other targets are bounded by their float32 values less the rounding. If that settles too
little, the caller searches the tree, so no choice made here can make a result untrue.
"""

from typing import NamedTuple

import numpy as np

from geomatch.ctransform.frame import LARGE, MAX_DIMENSIONS, TINY, Frame
from geomatch.ctransform.interface import FORBIDDEN, KEPT, Effort
from geomatch.ctransform.nodes import CHEAPEST, Tree, node_width
from geomatch.ctransform.search import (
    Found,
    Query,
    begin,
    cost_and_price,
    insert_key,
    keep_one,
    sought,
)
from geomatch.kernels.jit import inline, subroutine
from geomatch.kernels.metrics import (
    CITYBLOCK,
    EUCLIDEAN,
    HAVERSINE,
    LANES,
    RUN,
    RUN_BITS,
    SQEUCLIDEAN,
    Metric,
)
from geomatch.kernels.paged import row
from geomatch.kernels.simd import (
    Lanes,
    Memory,
    absolute,
    any_lane,
    convert,
    count_bits,
    count_up,
    gather,
    lane_bits,
    load,
    lowest_bit,
    minimum,
    pointer,
    reinterpret,
    scratch,
    splat,
    sqrt,
    store,
    where,
)

MAX_LEAVES = 256
_PLACE_MASK = MAX_LEAVES * RUN - 1  # a key has its target's place among the leaves in these bits
_KEY_ERROR = 2.0**-10  # relative, from those
_ROUNDING = 2.0**-19  # of the terms of a value: under 16 roundings of 2^-24, and as many spare
_HUGE = 2.0**60  # the highest key of a target
_LENGTH = KEPT + 3  # so that the last is seldom within the rounding of one that must be kept
_BATCH = 4  # leaves that are screened by one threshold
_KEYS, _KNOWN, _ERROR, _THRESHOLD, _PACKET = (
    LANES * at for at in (0, *range(_LENGTH, _LENGTH + 4))
)
FIELDS = _PACKET + MAX_DIMENSIONS * LANES
_POINTS = _BATCH * RUN
_COORDINATES, _SUMS = MAX_DIMENSIONS * _POINTS, LANES * _POINTS


class Shortlist(NamedTuple):
    """A packet's `fields`, and the `leaves` that its keys point into.

    A key is a value less the known one. Costs and prices are lowered by their own rounding, so a
    value is too high by at most the packet's error, which comes from that of its coordinates.
    """

    frame: Frame
    fields: Memory
    leaves: Memory


class _Batch(NamedTuple):
    """Some leaves in float32, and the sums over the axes from a packet to each of their points."""

    points: Memory
    prices: Memory
    sums: Memory


@inline
def _field(short: Shortlist, at: int) -> Lanes:
    return load(short.fields, at, LANES)


@inline
def _scaled(frame: Frame, offsets: Lanes) -> Lanes:
    return convert(offsets * (frame.scale * (1 - _ROUNDING)), np.float32)


@inline
def _lowered(frame: Frame, prices: Lanes) -> Lanes:
    return _moved(convert((prices - frame.base) * frame.rate, np.float32), -_ROUNDING)


@inline
def _moved(values: Lanes, share: float) -> Lanes:
    """Up by a share of their size. An infinite one stays so."""
    return values * where(values < 0.0, np.float32(1 - share), np.float32(1 + share))


@inline
def clear(metric: Metric, query: Query, short: Shortlist) -> None:
    """Begin with no targets."""
    frame, spread = short.frame, splat(np.float32(TINY), LANES)
    for axis in range(metric.dim):
        place = _scaled(frame, load(query.packet, axis * LANES, LANES) - frame.origins[axis])
        store(short.fields, _PACKET + axis * LANES, place)
        spread += place * place if metric.kind == SQEUCLIDEAN else absolute(place)
    store(short.fields, _ERROR, spread * _ROUNDING)
    store(short.fields, _KNOWN, convert((query.known - frame.base) * frame.rate, np.float32))
    for at in range(_KEYS, _KNOWN, LANES):
        store(short.fields, at, splat(np.float32(np.inf), LANES))
    store(short.fields, _THRESHOLD, splat(np.float32(np.inf), LANES))


@inline
def _threshold(effort: Effort, short: Shortlist) -> Lanes:
    """Safely above the values that still matter, unless their terms are much larger than they."""
    known, wanted = _field(short, _KNOWN), minimum(_field(short, _KEYS) * (1 - _KEY_ERROR), 0.0)
    if effort.keeps:
        worst = _moved(_field(short, _KEYS + (effort.ranks - 1) * LANES), _KEY_ERROR)
        wanted = minimum(worst, wanted + effort.margin * short.frame.rate)
    terms = absolute(wanted) + absolute(known) + 1.0
    return wanted + known + (terms * _ROUNDING + _field(short, _ERROR)) * 8.0


@inline
def _unscaled(short: Shortlist, values: Lanes) -> Lanes:
    return values * short.frame.unit + short.frame.base


@inline
def limits(effort: Effort, short: Shortlist) -> Lanes:
    """The values up to which other leaves may still matter."""
    return minimum(_unscaled(short, convert(_threshold(effort, short), np.float64)), FORBIDDEN)


@inline
def _convert_leaf(dim: int, tree: Tree, leaf: int, frame: Frame, batch: _Batch, at: int) -> None:
    """Places beyond the tree's last point get NaN, which passes no screen."""
    points, prices = row(tree.points, leaf * RUN, dim), row(tree.prices, leaf * RUN, 1)
    for k in range(0, dim * RUN, LANES):
        offsets = load(points, k, LANES) - load(frame.origins, k, LANES)
        store(batch.points, at * dim + k, _scaled(frame, offsets))
    count = tree.size - leaf * RUN
    if count < RUN:
        last, prices = prices, scratch(np.float64, RUN)
        store(prices, 0, gather(last, minimum(count_up(np.int64, RUN), count - 1)))
        for k in range(count, RUN):
            batch.points[(at + k) * dim] = np.nan
    for k in range(0, RUN, LANES):
        store(batch.prices, at + k, _lowered(frame, load(prices, k, LANES)))


@inline
def _screen(
    kind: int, dim: int, short: Shortlist, batch: _Batch, count: int, value: Lanes, cost: Lanes
) -> int:
    """A bit for each point that may be under both a value and a cost for some lane."""
    x, y, z = _field(short, _PACKET), _field(short, _PACKET + LANES), _field(short, FIELDS - LANES)
    hits = 0
    for first in range(0, count, LANES):
        points, prices = pointer(batch.points, first * dim), pointer(batch.prices, first)
        sums, bits = pointer(batch.sums, first * LANES), 0
        for k in range(LANES - 1, -1, -1):
            dx, dy = x - points[k * dim], y - points[k * dim + 1]
            total = absolute(dx) + absolute(dy) if kind == CITYBLOCK else dx * dx + dy * dy
            if dim == 3:
                dz = z - points[k * dim + 2]
                total += absolute(dz) if kind == CITYBLOCK else dz * dz
            room = minimum(value - prices[k], cost)
            store(sums, k * LANES, total)
            room = room * absolute(room) if kind == EUCLIDEAN else room
            bits = 2 * bits + any_lane(total <= room)
        hits |= bits << first
    return hits


@inline
def _unrolled(
    kind: int, dim: int, short: Shortlist, batch: _Batch, count: int, value: Lanes, cost: Lanes
) -> int:
    """With a constant, the loops over the axes are unrolled."""
    if dim == 2:
        return _screen(kind, 2, short, batch, count, value, cost)
    return _screen(kind, 3, short, batch, count, value, cost)


@inline
def _salt(query: Query) -> Lanes:
    return convert(query.salt & _PLACE_MASK, np.int32)


@inline
def _merge(
    kind: int, query: Query, short: Shortlist, batch: _Batch, first: int, hits: int, limit: Lanes
) -> None:
    """Insert some points of a batch, which begins at a place, into each lane's sorted keys."""
    keys = scratch(np.float32, _KNOWN)  # a copy, which can stay in registers
    for at in range(0, _KNOWN, LANES):
        store(keys, at, _field(short, at))
    count, salt = 0, _salt(query)
    while hits:
        k, hits = lowest_bit(hits), hits & hits - 1
        cost = load(batch.sums, k * LANES, LANES)
        if kind == HAVERSINE:  # the first terms of the arc's series, which are all positive
            square = cost * (short.frame.unit * short.frame.unit)
            cost = sqrt(cost) * ((square * (3 / 640) + 1 / 24) * square + 1.0)
        elif kind == EUCLIDEAN:
            cost = sqrt(cost)
        # A key of zero would turn subnormal, which is slow.
        key = minimum(cost + batch.prices[k] - _field(short, _KNOWN) - TINY * TINY, _HUGE)
        bits = reinterpret(key, np.int32) & ~_PLACE_MASK | (salt ^ first + k)
        store(batch.sums, count * LANES, where(cost > limit, np.inf, reinterpret(bits, np.float32)))
        count += 1
    for k in range(count):
        insert_key(keys, _LENGTH, load(batch.sums, k * LANES, LANES))
    for at in range(0, _KNOWN, LANES):
        store(short.fields, at, load(keys, at, LANES))


@subroutine
def scan(
    metric: Metric,
    tree: Tree,
    effort: Effort,
    query: Query,
    short: Shortlist,
    first: int,
    stop: int,
) -> None:
    """Merge the targets of some of the leaves into the keys."""
    points, prices = scratch(np.float32, _COORDINATES), scratch(np.float32, _POINTS)
    batch, kind, dim = _Batch(points, prices, scratch(np.float32, _SUMS)), metric.kind, metric.dim
    limit, lowest = _field(short, _ERROR) + short.frame.longest, _field(short, _THRESHOLD)
    while first < stop:
        size = min(min(max(first, 1), _BATCH) if effort.keeps else _BATCH, stop - first)
        for k in range(size):
            if dim == 2:
                _convert_leaf(2, tree, short.leaves[first + k], short.frame, batch, k * RUN)
            else:
                _convert_leaf(3, tree, short.leaves[first + k], short.frame, batch, k * RUN)
        threshold = _threshold(effort, short)
        if kind == SQEUCLIDEAN:
            hits = _unrolled(SQEUCLIDEAN, dim, short, batch, size * RUN, threshold, limit)
        elif kind == CITYBLOCK:
            hits = _unrolled(CITYBLOCK, dim, short, batch, size * RUN, threshold, limit)
        else:
            hits = _unrolled(EUCLIDEAN, dim, short, batch, size * RUN, threshold, limit)
        if hits:
            _merge(kind, query, short, batch, first * RUN, hits, limit)
        first, lowest = first + size, minimum(threshold, lowest)
    store(short.fields, _THRESHOLD, lowest)


@inline
def _is_in_range(metric: Metric, tree: Tree, short: Shortlist) -> bool:
    """Whether only a value that is far too high to matter can have overflowed."""
    root = row(tree.nodes, tree.starts[len(tree.sizes) - 1], node_width(metric.dim))
    below = abs(short.frame.base - root[CHEAPEST]) * short.frame.rate
    terms = absolute(_field(short, _KNOWN)) + _field(short, _ERROR) * (1 / _ROUNDING) + below
    return bool(count_bits(lane_bits(terms < LARGE)) == LANES)


@subroutine
def settle(
    metric: Metric, tree: Tree, effort: Effort, query: Query, short: Shortlist, floor: Lanes
) -> tuple[bool, Found]:
    """Cost the shortlist as far as it matters. `floor` is under the leaves that were not scanned.

    Returns whether that is all that a search would have had to find.
    """
    best, salt = begin(query).best, _salt(query)
    known = convert(_field(short, _KNOWN), np.float64)
    error = convert(_field(short, _ERROR), np.float64)
    rest, cut = best, best
    for rank in range(_LENGTH):
        key = _field(short, _KEYS + rank * LANES)
        rest = _unscaled(short, convert(_moved(key, -_KEY_ERROR), np.float64) + known - error)
        cut = minimum(sought(effort, query, best), FORBIDDEN) - effort.tolerance
        if rank == _LENGTH - 1 or not any_lane(rest < cut):
            break
        places = where(key < np.inf, (reinterpret(key, np.int32) ^ salt) & _PLACE_MASK, 0)
        targets = convert(
            gather(short.leaves, places >> RUN_BITS) * RUN + (places & RUN - 1), np.int64
        )
        costs, prices = cost_and_price(metric, tree, query.packet, targets)
        values = where(key < np.inf, costs + prices, FORBIDDEN)
        best = minimum(values, best)
        if effort.keeps:
            keep_one(query, values, targets, rank)
    screened = _unscaled(short, convert(_field(short, _THRESHOLD), np.float64) - error)
    floor = minimum(minimum(screened, rest), floor)
    is_settled = _is_in_range(metric, tree, short) and not any_lane(floor < cut)
    return is_settled, Found(best, minimum(floor, best), 0)
