"""Improve a block by sweeps of patches: a few hundred entries, solved on all pairs of their ends.

Each sweep cuts along other planes. That removes a refined plan's local faults in a fraction of the
time that the block would take as one problem. Each patch votes on its columns' prices, and the
votes of the last few sweeps are stitched together.
"""

from typing import NamedTuple

import numpy as np

from geomatch.kernels.jit import inline, kernel, subroutine
from geomatch.kernels.metrics import LANES, RUN, RUN_COSTS, Metric, costs_to_run
from geomatch.kernels.simd import load, pointer, scratch, store
from geomatch.options import MAX_TREE_DIMENSIONS
from geomatch.runtime.tasks import Span, Spans
from geomatch.solvers.transport.basis import (
    Basis,
    Edges,
    Floats,
    Indices,
    Masses,
    joined,
    new_edges,
    span_plan,
    widened,
)
from geomatch.solvers.transport.cuts import cut, positions
from geomatch.solvers.transport.dense_simplex import (
    TIMES,
    WIDTH,
    Tour,
    optimise_densely,
    start_tour,
)
from geomatch.solvers.transport.stitching import TRUST, Votes, stitched
from geomatch.solvers.transport.subproblem import Demand, Host, Outcome, Problem, total_of

# An edge that gains less than this share of the allowance does not enter a patch of so many
# entries. A smaller patch leaves larger faults at its cuts, so its share is larger in proportion.
PIVOT_SHARE, FULL_SIZE = 0.3, 1024
GAIN_SHARE = 0.25  # of the allowance: a sweep that gains less is the last before Sinkhorn's
VOTING_SWEEPS = 3  # the last ones; earlier patches are small, and saw a worse plan
DECAY = 0.7  # of a vote's weight for each sweep since
# In each patch's level of prices, beside its overlaps, whose errors add up over many patches. The
# given prices then rule from about one over its root in patches, which is a block's width.
PRICE_TRUST = 0.004
MIN_DEPTH = 1e-3  # so that a column on a cut still has a price
MAX_ENTRIES = 1.5  # for each node: in many dimensions, patches split the points ever further
CACHE_LINE = 64  # bytes
_RUN_POINTS = RUN * MAX_TREE_DIMENSIONS


class _Block(NamedTuple):
    """A `Problem` as the kernel sees it. Nodes are numbered as in its entries."""

    metric: Metric
    a: Floats
    b: Floats
    rows: int
    prices: Floats
    column_masses: Floats


class _Patches(NamedTuple):
    """Entries, their positions, and their order by patch, with the end of each."""

    entries: Edges
    masses: Masses
    places: Floats
    order: Indices
    ends: Indices


class _Room(NamedTuple):
    """For the patch in hand: each of the block's nodes' number in it or -1, and the reverse.

    `tour` takes over the flows and potentials of `basis`. `packets` holds the columns' points.
    """

    numbers: Indices
    nodes: Indices
    entries: Edges
    masses: Masses
    prices: Floats
    weights: Floats
    matrix: Floats
    chains: Indices
    basis: Basis
    tour: Tour
    packets: Floats


def _aligned(count: int, kind: type) -> np.ndarray:
    """Zeros from the start of a cache line on, so that no vector lies across two."""
    room: np.ndarray = np.zeros(count + CACHE_LINE, kind)
    return room[-room.ctypes.data % CACHE_LINE // room.itemsize :][:count]


def _room_for(nodes: int, size: int, dim: int) -> _Room:
    most = 2 * size + TIMES + 1
    parent, down, up, tails, heads = np.empty((5, most), np.int32)
    flow, cost, potential = _aligned(most, np.int64), np.empty(most), _aligned(most, float)
    forth, back, signs, visits = (_aligned(most, np.int16) for _ in range(4))
    return _Room(
        numbers=np.full(nodes, -1, np.int32),
        nodes=np.empty(most, np.int32),
        entries=new_edges(size),
        masses=np.empty(size, np.int64),
        prices=np.empty(size),
        weights=np.empty(size),
        matrix=_aligned((size + RUN) * (size + WIDTH), float),
        chains=np.empty(3 * most, np.int32),
        basis=Basis(0, parent, down, up, flow, cost, potential),
        tour=Tour(0, forth, back, signs, tails, heads, flow, visits, potential),
        packets=_aligned((size + LANES) * dim, float),
    )


@inline
def _number(ends: Indices, chosen: Indices, room: _Room, first: int, into: Indices) -> int:
    """Number one end of the chosen entries, from `first` on. Returns the next number."""
    numbers, nodes, count = pointer(room.numbers, 0), pointer(room.nodes, 0), first
    for k in range(len(chosen)):
        node = pointer(ends, 0)[chosen[k]]
        is_new = numbers[node] < 0
        nodes[count], numbers[node] = node, count if is_new else numbers[node]
        into[k], count = numbers[node], count + is_new
    return count


@subroutine
def _fill_matrix(block: _Block, rows: Indices, columns: Indices, room: _Room, width: int) -> None:
    into, packets = pointer(room.matrix, 0), pointer(room.packets, 0)
    run = scratch(np.float64, _RUN_POINTS)
    costs, dim, spare = scratch(np.float64, RUN_COSTS), block.metric.dim, len(block.a)
    for left in range(0, len(columns), LANES):
        for k in range(LANES):
            point = pointer(block.b, (columns[min(left + k, len(columns) - 1)] - block.rows) * dim)
            for axis in range(dim):
                packets[left * dim + axis * LANES + k] = point[axis]
    for top in range(0, len(rows), RUN):
        for k in range(RUN):
            point = pointer(block.a, min(rows[min(top + k, len(rows) - 1)], spare - 1) * dim)
            for axis in range(dim):
                run[k * dim + axis] = point[axis]
        for left in range(0, len(columns), LANES):
            costs_to_run(block.metric, pointer(packets, left * dim), run, costs)
            for k in range(RUN):
                store(into, (top + k) * width + left, load(costs, k * LANES, LANES))
    for row in range(len(rows)):
        for at in range(len(columns) if rows[row] == spare else 0):
            into[row * width + at] = 0.0
        for at in range(len(columns), width):
            into[row * width + at] = np.inf


@subroutine
def _weigh(places: Floats, chosen: Indices, room: _Room, rows: int, columns: int) -> None:
    """Add up each column's mass in the patch, weighted by how deep in its box that lies."""
    depths = pointer(room.entries.costs, 0)
    for k in range(len(chosen)):
        depths[k] = 1.0
    for axis in range(places.shape[1]):
        low, high, keys = np.inf, -np.inf, pointer(places, axis)
        for entry in chosen:
            key = keys[entry * places.shape[1]]
            low, high = key if key < low else low, key if key > high else high
        scale = 1 / (high - low)
        for k in range(len(chosen) if scale < np.inf else 0):
            share = (keys[chosen[k] * places.shape[1]] - low) * scale
            depths[k] *= 4 * share * (1 - share)
    room.weights[:columns] = 0.0
    for k in range(len(chosen)):
        room.weights[room.entries.heads[k] - rows] += (depths[k] + MIN_DEPTH) * room.masses[k]


@subroutine
def _solve_patch(
    block: _Block, patches: _Patches, chosen: Indices, tolerance: float, room: _Room
) -> tuple[Tour, int, int]:
    """Returns the optimal tree, the number of rows, and the width of the matrix."""
    count, own, tree = len(chosen), room.entries, room.basis
    entries = Edges(own.tails[:count], own.heads[:count], own.costs[:count])
    rows = _number(patches.entries.tails, chosen, room, widened(0), entries.tails)
    nodes = _number(patches.entries.heads, chosen, room, rows, entries.heads)
    for k in range(count):
        room.masses[k] = patches.masses[chosen[k]]
    _weigh(patches.places, chosen, room, rows, nodes - rows)
    width, matrix = nodes - rows + (rows - nodes) % WIDTH, pointer(room.matrix, 0)
    _fill_matrix(block, room.nodes[:rows], room.nodes[rows:nodes], room, width)
    for k in range(count):
        entries.costs[k] = matrix[entries.tails[k] * width + entries.heads[k] - rows]
    for node in range(rows, nodes):
        room.prices[node - rows] = block.prices[room.nodes[node] - block.rows]
    basis = Basis(rows, tree.parent[: nodes + 1], *tree[2:])
    span_plan(basis, entries, room.masses, room.prices, room.chains)
    tour = Tour(nodes, *room.tour[1:])
    start_tour(tour, basis)
    optimise_densely(tour, rows, entries, room.masses, room.matrix, width, tolerance)
    return tour, rows, width


@inline
def _centre(votes: Votes, start: int, stop: int) -> None:
    """Shift a patch's votes so that they change the prices by nothing in the mean."""
    total = weight = 0.0
    for vote in range(start, stop):
        total += votes.weights[vote] * votes.prices[vote]
        weight += votes.weights[vote]
    for vote in range(start, stop):
        votes.prices[vote] -= total / weight


@kernel
def _solve_patches(
    block: _Block,
    patches: _Patches,
    tolerance: float,
    room: _Room,
    into: tuple[Edges, Masses],
    votes: Votes,
) -> tuple[int, int]:
    """Returns how many entries were made, and how many votes."""
    (entries, masses), made, cast, start = into, 0, 0, 0
    for patch, stop in enumerate(patches.ends):
        tour, rows, width = _solve_patch(block, patches, patches.order[start:stop], tolerance, room)
        root, start = tour.size, stop
        spare = room.numbers[len(block.a)] if block.rows > len(block.a) else -1
        votes.anchors[patch], zero = spare >= 0, tour.potentials[spare if spare >= 0 else root]
        for node in range(root):
            room.numbers[room.nodes[node]] = -1
        for edge in range(root):
            if tour.flows[edge]:
                tail, head = tour.tails[edge], tour.heads[edge]
                entries.tails[made], entries.heads[made] = room.nodes[tail], room.nodes[head]
                entries.costs[made] = room.matrix[tail * width + head - rows]
                masses[made], made = tour.flows[edge], made + 1
        for node in range(rows, root):
            column = room.nodes[node] - block.rows
            votes.pieces[cast], votes.columns[cast] = patch, column
            votes.weights[cast] = room.weights[node - rows] / block.column_masses[column]
            votes.prices[cast] = tour.potentials[node] - zero - block.prices[column]
            cast += 1
        if spare < 0:
            _centre(votes, cast - (root - rows), cast)
    return made, cast


def _sweep(
    block: _Block, patches: _Patches, size: int, tolerance: float, host: Host
) -> tuple[Edges, Masses, list[Votes]]:
    """Solve runs of patches side by side. The result does not depend on how many runs there are."""

    def solve(span: Span) -> tuple[Edges, Masses, Votes]:
        start, ends = patches.ends[span[0] - 1] if span[0] else 0, patches.ends[slice(*span)]
        own = patches._replace(order=patches.order[start : ends[-1]], ends=ends - np.int32(start))
        count = len(own.order)
        into = new_edges(2 * count), np.empty(2 * count, np.int64)  # forests on the entries' ends
        voters, columns, weights = new_edges(count)
        votes = Votes(voters, columns, weights, np.empty(count), np.empty(len(ends), np.bool_))
        room = _room_for(block.rows + len(block.b), min(size, count), block.metric.dim)
        made, cast = _solve_patches(block, own, tolerance, room, into, votes)
        votes = Votes(
            voters[:cast], columns[:cast], weights[:cast], votes.prices[:cast], votes.anchors
        )
        return into[0].at(slice(made)), into[1][:made], votes

    count = len(patches.ends)
    entries, masses, votes = zip(
        *host.each(solve, Spans(count, -(-count // host.threads))), strict=True
    )
    return joined(list(entries)), np.concatenate(masses), list(votes)


def _all_votes(ballots: list[list[Votes]]) -> Votes:
    """Those of some sweeps, with all their patches numbered in turn."""
    parts, first, share = [], 0, 1.0
    for ballot in reversed(ballots):
        for own in ballot:
            parts.append(own._replace(pieces=own.pieces + first, weights=own.weights * share))
            first += len(own.anchors)
        share *= DECAY
    return Votes(*map(np.concatenate, zip(*parts, strict=True)))


def improve(metric: Metric, problem: Problem, demand: Demand, seed: int, host: Host) -> Outcome:
    """Make a sweep for each of the demand's sizes of patch, or before Sinkhorn while they gain."""
    entries, masses, rows = problem.entries, problem.masses, len(problem.a) + problem.has_spare
    column_masses = np.bincount(entries.heads - rows, masses).astype(np.float64)
    block = _Block(metric, problem.a, problem.b, rows, problem.prices, column_masses)
    allowance, cost = demand.allowance(entries, masses), total_of(entries.costs, masses)
    least_gain = GAIN_SHARE * allowance * float(masses.sum())
    most = max(len(masses), min(2 * len(masses), MAX_ENTRIES * (rows + len(problem.b))))
    ballots: list[list[Votes]] = []
    for number, size in enumerate(demand.patch_sizes):
        host.check()
        ends = entries.tails, entries.heads - np.int32(rows)
        places = positions(problem.a, problem.b, *ends, seed * len(demand.patch_sizes) + number)
        patches = _Patches(entries, masses, places, *cut(places, size))
        tolerance = PIVOT_SHARE * allowance * FULL_SIZE / size
        found, moved, votes = _sweep(block, patches, size, tolerance, host)
        ballots = [*ballots, votes][-VOTING_SWEEPS:] if demand.slack is None else []
        if len(moved) <= most:
            entries, masses = found, moved
        before, cost = cost, total_of(entries.costs, masses)
        if demand.slack is not None and before - cost <= least_gain:
            break
    prices, trust = problem.prices, PRICE_TRUST if demand.trusts_prices else TRUST
    if ballots:
        prices = prices + stitched(_all_votes(ballots), len(problem.b), trust)
    return Outcome(entries, masses, prices, 0.0 if problem.has_spare else None, False)
