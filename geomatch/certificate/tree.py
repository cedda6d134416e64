"""Check the constraints with a tree over `b`, which clears a whole box of points at a time."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from geomatch.certificate.boxes import MIDDLE, BoxTree, build_boxes, tiers
from geomatch.certificate.inequalities import Inequalities, check_rows, tightened, working_duals
from geomatch.certificate.ordering import KeepOnly, in_compact_order
from geomatch.certificate.passes import passes, within
from geomatch.certificate.traversal import first_unproven
from geomatch.geometry.costs import Space
from geomatch.kernels.metrics import LANES, RUN
from geomatch.runtime.tasks import Span, Spans, WorkerPool, copy_rows, search_rows
from geomatch_storage.paging import PagedArray
from geomatch_storage.windows import Window

_BOXED_ROWS = 1 << 16  # points under the boxes of one task


def _in_order(pool: WorkerPool, given: PagedArray, order: PagedArray) -> PagedArray:
    """The numbers at the rows that `order` lists. The given array is freed."""
    ordered = pool.pager.array(order.rows, np.float64)

    def fill(values: NDArray[np.float64], part: Span, span: Span) -> None:
        labels = order.read(*span)
        here = within(labels, part, given.rows)
        with pool.window() as window:
            window.rows(ordered, *span, write=True)[here] = values[labels[here] - part[0]]

    for part in passes(given):
        with pool.window(alone=True) as window:
            task = functools.partial(fill, window.rows(given, *part), part)
            pool.each(task, Spans(order.rows, 4 * copy_rows(1)))
    given.free()
    return ordered


class _UnprovenRows(NamedTuple):
    claim: Inequalities
    boxes: PagedArray

    def open(self, window: Window, write: bool = False) -> BoxTree:
        claim, boxes = self.claim, window.paged(self.boxes, write)
        points, duals, count = window.paged(claim.b), window.paged(claim.v), claim.v.rows
        return BoxTree(points, duals, count, boxes, tiers(count), claim.limit)

    def build(self, pool: WorkerPool) -> None:
        def build_some(job: tuple[int, Span]) -> None:
            with pool.window() as window:
                build_boxes(self.claim.metric, self.open(window, write=True), *job)

        sizes = np.diff(tiers(self.claim.v.rows)).tolist()[:-1]  # the box over all is never tested
        jobs = [
            (tier, span)
            for tier, size in enumerate(sizes)
            for span in Spans(size, max(1, _BOXED_ROWS // (RUN << 2 * tier)))
        ]
        # Boxes over the same points are built close in time, while those are resident.
        pool.each(build_some, sorted(jobs, key=lambda job: job[1][1] << 2 * job[0]))

    def __call__(self, window: Window, span: Span) -> list[int]:
        """The rows of the packets that need a closer look: few, if the certificate is sound."""
        tree, metric, start = self.open(window), self.claim.metric, 0
        points, duals = window.rows(self.claim.a, *span), window.rows(self.claim.u, *span)
        doubts: list[int] = []
        while (found := first_unproven(metric, tree, points[start:], duals[start:])) >= 0:
            doubts += range(span[0] + start + found, min(span[0] + start + found + LANES, span[1]))
            start += found + LANES
        return doubts


def check_by_tree(
    pool: WorkerPool,
    space: Space,
    points: tuple[PagedArray, PagedArray],
    duals: tuple[NDArray[Any], NDArray[Any]],
    limit: float,
    keep_only: KeepOnly,
) -> None:
    """As `check_constraints`."""
    (a, b), dim = in_compact_order(pool, space, points, keep_only), space.metric.dim
    u, v = (
        _in_order(pool, working_duals(pool.pager, space, claimed), side.labels)
        for claimed, side in zip(duals, (a, b), strict=True)
    )
    claim = Inequalities(tightened(space.metric), limit, a.points, b.points, u, v)
    boxes = pool.pager.array(int(tiers(v.rows)[-1]), np.float64, MIDDLE + 3 * dim)
    unproven, spans = _UnprovenRows(claim, boxes), Spans(u.rows, search_rows(u.rows, dim))
    unproven.build(pool)
    check_rows(pool, space, claim, unproven, spans, (a.labels, b.labels))
