"""What a solver asks of a c-transform, whichever way it is computed."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from geomatch.runtime.sweeps import Cursor
from geomatch.runtime.tasks import WorkerPool
from geomatch_storage.windows import Window

Floats = NDArray[np.float64]
Indices = NDArray[np.int32]

KEPT = 9  # targets that can be kept for each point
FORBIDDEN = 1e300  # the cost of a pair beyond the limit; finite, so that its bits can be sorted


class Effort(NamedTuple):
    """How hard to search.

    Targets that could improve on a value by less than `tolerance` may be passed over. With
    `keeps`, the best few targets are kept, and looked for up to `margin` above the best. Only so
    many `ranks` of them need be. A packet that searches a tree alone goes outwards from its hint.
    Once it has scanned `most_scans` leaves, it stops and proves nothing: the floors are zero.
    """

    tolerance: float
    margin: float = 0.0
    keeps: bool = False
    ranks: int = KEPT
    most_scans: int = 1 << 62


class Minima(NamedTuple):
    """What a search found. The last axis has an entry for each point, and may have padding.

    A value is a cost plus a price. `best` is the least value seen, or the ceiling. If no price is
    negative, `floors` is in exact arithmetic at most the ceiling and every value, so it is a
    feasible dual. `targets` has a row for each rank, with -1 for none, and `values` goes with it.
    """

    hint_costs: Floats
    hint_values: Floats
    best: Floats
    floors: Floats
    targets: Indices
    values: Floats


class CTransform(Protocol):
    """A set of targets with prices. It holds only paged arrays and numbers, so it can be sent."""

    def update(self, pool: WorkerPool, cursor: Cursor) -> bool:
        """Do a slice of the work that new prices call for, and return whether all is done."""

    def minima(
        self, window: Window, points: Floats, hints: Indices, effort: Effort, ceiling: float
    ) -> Minima:
        """Search for each point. A hint is a target that is likely to be good, or -1."""

    def values_at(self, window: Window, points: Floats, targets: Indices) -> Floats:
        """The values of given targets, which are laid out as in `Minima`."""
