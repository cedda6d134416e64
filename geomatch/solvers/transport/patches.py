"""Improve a block by sweeps of patches: a few hundred entries, solved on all pairs of their ends.

Each sweep cuts along other planes. That removes a refined plan's local faults in a fraction of the
time that the block would take as one problem. Each patch votes on its columns' prices, and the
votes of the last few sweeps are stitched together.
"""

from typing import NamedTuple

import numpy as np

from geomatch.kernels.jit import inline, kernel, subroutine
from geomatch.kernels.metrics import LANES, RUN, Metric
from geomatch.kernels.simd import pointer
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
from geomatch.solvers.transport.cost_matrix import Ends, fill_matrix, width_for
from geomatch.solvers.transport.cuts import cut, positions
from geomatch.solvers.transport.dense_simplex import (
    WORD,
    DenseTree,
    Singles,
    cancel_cycles,
    dual_of,
    optimise_densely,
    start_tree,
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
MIN_UNIT = 2.0**-500  # of a patch's costs, so that its square has an inverse
CACHE_LINE = 64  # bytes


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
    has_votes: bool


class _Room(NamedTuple):
    """For the patch in hand: each of the block's nodes' number in it or -1, and the reverse.

    `tree` shares the parents and flows of `basis`. `points` is room for both sides'.
    """

    numbers: Indices
    nodes: Indices
    entries: Edges
    masses: Masses
    prices: Floats
    depths: Floats
    weights: Floats
    matrix: Singles
    chains: Indices
    basis: Basis
    tree: DenseTree
    points: tuple[Floats, Floats]


def _aligned(count: int, kind: type) -> np.ndarray:
    """Zeros from the start of a cache line on, so that no vector lies across two."""
    room: np.ndarray = np.zeros(count + CACHE_LINE, kind)
    return room[-room.ctypes.data % CACHE_LINE // room.itemsize :][:count]


def _room_for(nodes: int, size: int, dim: int) -> _Room:
    most = 2 * size + LANES
    parent = np.empty(most, np.int32)
    flow, (cost, potential) = np.empty(most, np.int64), np.empty((2, most))
    costs, prices = _aligned(most, np.float32), _aligned(most, np.float32)
    below, cycle = _aligned(most * -(-size // WORD) * LANES, np.int32), np.empty(2 * most, np.int32)
    return _Room(
        numbers=np.full(nodes, -1, np.int32),
        nodes=np.zeros(most, np.int32),
        entries=new_edges(size),
        masses=np.empty(size, np.int64),
        prices=np.empty(size),
        depths=np.empty(size),
        weights=np.empty(size),
        matrix=_aligned((size + RUN) * (size + LANES), np.float32),
        chains=np.empty(3 * most, np.int32),
        basis=Basis(0, parent, flow, cost, potential),
        tree=DenseTree(0, 0, 0, parent, flow, costs, prices, below, cycle),
        points=(np.empty((size + RUN) * dim), _aligned((size + LANES) * dim, float)),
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
def _weigh(places: Floats, chosen: Indices, room: _Room, rows: int, columns: int) -> None:
    """Add up each column's mass in the patch, weighted by how deep in its box that lies."""
    depths = pointer(room.depths, 0)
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


@inline
def _scale(costs: Floats, prices: Floats) -> float:
    """Bring a patch's costs, and the differences of its prices, to at most 1. Returns the unit."""
    unit, level = MIN_UNIT, prices[0]
    for cost in costs:
        unit = max(unit, cost)
    for price in prices:
        unit = max(unit, abs(price - level))
    for k in range(len(costs)):
        costs[k] *= 1 / unit
    for k in range(len(prices)):
        prices[k] = (prices[k] - level) * (1 / unit)
    return unit


@subroutine
def _solve_patch(
    block: _Block, patches: _Patches, chosen: Indices, tolerance: float, room: _Room
) -> tuple[DenseTree, float]:
    """Returns the optimal tree, and the unit of its costs and prices."""
    count, own = len(chosen), room.entries
    entries = Edges(own.tails[:count], own.heads[:count], own.costs[:count])
    rows = _number(patches.entries.tails, chosen, room, widened(0), entries.tails)
    nodes = _number(patches.entries.heads, chosen, room, rows, entries.heads)
    for k in range(count):
        entry = widened(chosen[k])
        room.masses[k] = pointer(patches.masses, 0)[entry]
        entries.costs[k] = pointer(patches.entries.costs, 0)[entry]
    for k in range(nodes - rows):
        room.prices[k] = pointer(block.prices, -block.rows)[pointer(room.nodes, rows)[k]]
    if patches.has_votes:
        _weigh(patches.places, chosen, room, rows, nodes - rows)
    unit, width = _scale(entries.costs, room.prices[: nodes - rows]), width_for(nodes - rows)
    a = Ends(block.a, widened(0), room.nodes[:rows], room.points[0])
    b = Ends(block.b, block.rows, room.nodes[rows:nodes], room.points[1])
    fill_matrix(block.metric, a, b, 1 / unit, room.matrix)
    basis = Basis(rows, room.basis.parent[: nodes + 1], *room.basis[2:])
    span_plan(basis, entries, room.masses, room.prices, room.chains)
    tree = DenseTree(rows, nodes, -(-width // WORD) * LANES, *room.tree[3:])
    start_tree(tree, basis, pointer(room.chains, 0))
    cancel_cycles(tree, entries, room.masses)
    optimise_densely(tree, room.matrix, width, tolerance / unit)
    return tree, unit


@inline
def _list_entries(tree: DenseTree, unit: float, nodes: Indices, into: Edges, masses: Masses) -> int:
    """Those of a patch's tree, between the block's nodes. Returns their number."""
    count, numbers = 0, pointer(nodes, 0)
    for node in range(tree.size):
        own, other = numbers[node], numbers[pointer(tree.parent, 0)[node]]
        pointer(into.tails, 0)[count] = min(own, other)
        pointer(into.heads, 0)[count] = max(own, other)
        pointer(into.costs, 0)[count] = tree.cost[node] * unit
        pointer(masses, 0)[count] = tree.flow[node]
        count += tree.flow[node] > 0
    return count


@inline
def _vote(block: _Block, tree: DenseTree, unit: float, room: _Room, votes: Votes, at: int) -> bool:
    """Note the changes of a patch's prices. Returns whether it has spare capacity.

    That fixes their level. Otherwise they are shifted to change nothing in the mean.
    """
    spare = room.numbers[len(block.a)] if block.rows > len(block.a) else -1
    zero, total, weight = dual_of(tree, spare) if spare >= 0 else 0.0, 0.0, 0.0
    weights, changes = pointer(votes.weights, at), pointer(votes.prices, at)
    for k in range(tree.size - tree.rows):
        pointer(votes.columns, at)[k] = column = pointer(room.nodes, tree.rows)[k] - block.rows
        weights[k] = room.weights[k] / pointer(block.column_masses, 0)[column]
        changes[k] = (tree.prices[k] - zero) * unit - pointer(block.prices, 0)[column]
        total, weight = total + weights[k] * changes[k], weight + weights[k]
    for k in range(tree.size - tree.rows if spare < 0 else 0):
        changes[k] -= total / weight
    return bool(spare >= 0)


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
    (entries, masses), made, cast, start = into, widened(0), widened(0), 0
    for patch, stop in enumerate(patches.ends):
        tree, unit = _solve_patch(block, patches, patches.order[start:stop], tolerance, room)
        rest = Edges(entries.tails[made:], entries.heads[made:], entries.costs[made:])
        made, start = made + _list_entries(tree, unit, room.nodes, rest, masses[made:]), stop
        if patches.has_votes:
            votes.anchors[patch] = _vote(block, tree, unit, room, votes, cast)
            votes.pieces[cast : cast + tree.size - tree.rows] = patch
            cast += tree.size - tree.rows
        for node in range(tree.size):
            pointer(room.numbers, 0)[room.nodes[node]] = -1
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
    if len(entries) == 1:
        return entries[0], masses[0], list(votes)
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
        has_votes = demand.slack is None and number + VOTING_SWEEPS >= len(demand.patch_sizes)
        patches = _Patches(entries, masses, places, *cut(places, size), has_votes)
        tolerance = PIVOT_SHARE * allowance * FULL_SIZE / size
        found, moved, votes = _sweep(block, patches, size, tolerance, host)
        ballots += [votes] * has_votes
        before, after = cost, total_of(found.costs, moved)
        if len(moved) <= most and after <= cost:  # rounding may have misled the pivots
            entries, masses, cost = found, moved, after
        if demand.slack is not None and before - cost <= least_gain:
            break
    prices, trust = problem.prices, PRICE_TRUST if demand.trusts_prices else TRUST
    if ballots:
        prices = prices + stitched(_all_votes(ballots), len(problem.b), trust)
    return Outcome(entries, masses, prices, 0.0 if problem.has_spare else None, False)
