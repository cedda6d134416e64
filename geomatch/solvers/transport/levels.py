"""Build ever coarser clouds over each side.

A point stands for a group of neighbours in kd order. A group that spans a gap, as between two
clusters or two arcs of a curve, would put its mass where there is none. The plan would then be
wrong at long range, which the simplex mends only by many long pivots. So such groups are dissolved.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.geometry.hashes import point_hashes
from geomatch.kernels.jit import kernel
from geomatch.kernels.metrics import HAVERSINE
from geomatch.kernels.pair_costs import row_costs
from geomatch.runtime.tasks import Span
from geomatch.solvers.transport import ordering
from geomatch.solvers.transport.basis import Floats, Masses
from geomatch.solvers.transport.state import Cloud, Work

GROUP = 4  # points under one of the next level
# A group is dissolved if its error is so many times that of all but the worst one in `RARITY`.
MAX_ERROR, RARITY = 4.0, 16
MIN_DITHERED = 2  # levels above the finest; just above it, the noise does more harm than good
SHORT_EDGE_GAP = 0.5  # a level starts with so large a gap only if edges are no longer than cells
MAX_COARSEST = 256  # points a side: so few are solved as quickly with no start


def is_line(work: Work) -> bool:
    """Whether sorting solves the problem, so that it needs no coarse levels."""
    return work.space.metric.dim == 1 and not work.has_capacity


def is_coarsest(work: Work, side: int) -> bool:
    return work.state.sides[side].cloud.size <= MAX_COARSEST or is_line(work)


class _Groups(NamedTuple):
    """Points of the next level, where in this one their groups begin, and their masses."""

    points: Floats
    firsts: NDArray[np.int64]
    masses: Masses


def _group_sums(values: Floats) -> Floats:
    sums = values[::GROUP].copy()
    for place in range(1, GROUP):
        sums[: len(values[place::GROUP])] += values[place::GROUP]
    return sums


@kernel
def _find_means(points: Floats, weights: Floats, into: Floats) -> None:
    for first in range(0, len(points), GROUP):
        stop = min(first + GROUP, len(points))
        for axis in range(points.shape[1]):
            moment, weight = -0.0, 0.0
            for k in range(first, stop):
                moment, weight = moment + points[k, axis] * weights[k], weight + weights[k]
            for k in range(first, stop):
                into[k, axis] = moment / weight


def _centres(work: Work, points: Floats, weights: Floats) -> Floats:
    """The centre of each point's group."""
    _find_means(points, weights, centres := np.empty_like(points))
    if work.space.metric.kind != HAVERSINE:
        return centres
    lengths = np.sqrt(np.square(centres).sum(axis=1, keepdims=True))
    # A centre near the Earth's own points nowhere, so one of its group stands in.
    firsts = points[::GROUP].repeat(GROUP, axis=0)[: len(points)]
    return np.where(lengths > 0.25, centres / np.maximum(lengths, 0.25), firsts)


def _groups_in(work: Work, fine: Cloud, span: Span) -> _Groups:
    """A group's error is the cost of moving its mass to its centre."""
    points, masses = fine.points.read(*span), fine.masses.read(*span)
    weights, count = masses.astype(np.float64), len(masses)
    centres = _centres(work, points, weights)
    errors = _group_sums(row_costs(work.space.metric, points, centres) * weights)
    rank = len(errors) - 1 - max(len(errors) // RARITY, 1)
    is_first = (errors / MAX_ERROR > np.partition(errors, rank)[rank]).repeat(GROUP)[:count]
    dissolved = np.flatnonzero(is_first)
    centres[dissolved] = points[dissolved]
    is_first[::GROUP] = True
    firsts = np.flatnonzero(is_first)
    return _Groups(
        centres.take(firsts, axis=0), span[0] + firsts, ordering.masses_of_runs(masses, firsts)
    )


def _next_groups(work: Work, fine: Cloud) -> list[_Groups]:
    return work.each_next_span(
        lambda span: _groups_in(work, fine, span), fine.size, work.space.metric.dim
    )


def count_groups(work: Work, side: int) -> bool:
    """Make room for one more level."""
    state, clouds = work.state, work.state.sides[side].clouds
    state.tally += sum(len(groups.firsts) for groups in _next_groups(work, clouds[-1]))
    if not work.is_past(clouds[-1].size):
        return False
    state.spare_arrays = [work.zeros(clouds[-1].size, np.int64)]
    clouds.append(work.new_cloud(state.tally))
    return True


def coarsen(work: Work, side: int) -> bool:
    """Fill that level."""
    fine, coarse = work.state.sides[side].clouds[-2:]
    for groups in _next_groups(work, fine):
        ordering.merge_runs(work, coarse, *groups)
    return work.is_past(fine.size)


def order_groups(work: Work, side: int) -> bool:
    """A level is in order already, unless a group was dissolved."""
    fine, coarse = work.state.sides[side].clouds[-2:]
    return coarse.size == -(-fine.size // GROUP) or ordering.order_merged(work, side)


def dither(work: Work, side: int) -> bool:
    """Where edges are short, move each point of a new coarse level to one of its group, by lot.

    If both sides have much the same density, their centres nearly coincide. Under a norm, the best
    plan between those leaves most mass in place and sends the rest along a few narrow routes. The
    finer levels want broad ones, and could widen them only by a block's width in each round.
    """
    own, before = work.state.sides[side], work.state.schedule
    if own.levels_left < MIN_DITHERED or before.first_gap < SHORT_EDGE_GAP:
        return True
    fine, coarse = own.clouds[-2:]
    span = work.next_span(coarse.size, GROUP * work.space.metric.dim)
    firsts, hashes = coarse.firsts.read(*span), point_hashes(coarse.points.read(*span))
    lots = (hashes >> np.uint64(48 - 16 * side) & np.uint64(0xFFFF)) / 2.0**16
    members = np.minimum(firsts[:, None] + np.arange(GROUP - 1), fine.size - 1)
    sums = fine.masses.take(members.ravel()).reshape(members.shape).cumsum(axis=1, dtype=float)
    places = (sums <= (lots * coarse.masses.read(*span))[:, None]).sum(axis=1)
    coarse.points.write(span[0], fine.points.take(firsts + places))
    return span[1] == coarse.size
