"""All that the dense auction remembers between two slices of work."""

import enum
import math

import attrs

from geomatch.ctransform.dense import Rounded
from geomatch.geometry.costs import Space
from geomatch.runtime.snapshots import ABSENT
from geomatch.runtime.sweeps import Cursor
from geomatch_storage.paging import PagedArray

REVISION = 3  # since which `rounded` holds integers
FREE, OUT = -1, -2  # in place of a partner: still to bid, and content with none


class Stage(enum.Enum):
    """Checkpoints hold these strings, so they never change."""

    ORDER = "order"
    BEGIN_LEVEL = "begin_level"
    WARM_START = "warm_start"
    FIRST_PRICING = "first_pricing"
    AUCTION = "auction"
    MEASURE = "measure"
    SOLVED = "solved"


@attrs.define
class Side:
    """One set at one level. A price is minus a dual, and `paid` is the cost to the partner.

    While the side bids, each point has a shortlist: its `targets` and their `costs`, a lower bound
    `rest` on the cost plus price of all others, and the `depth` of that bound below the best when
    the list was made. The bound holds for as long as the other side's prices only rise.
    """

    points: PagedArray = ABSENT
    prices: PagedArray = ABSENT
    partners: PagedArray = ABSENT
    paid: PagedArray = ABSENT
    rounded: Rounded | None = None
    targets: PagedArray = ABSENT
    costs: PagedArray = ABSENT
    rest: PagedArray = ABSENT
    depth: PagedArray = ABSENT


@attrs.define
class Ordered:
    """A whole set in working units, ordered by hash, and the user's row for each point."""

    points: PagedArray = ABSENT
    labels: PagedArray = ABSENT


@attrs.define
class State:
    """The smaller set gives the rows, and the other the columns. Level 0 is the whole problem.

    Attributes:
        sample: The rows of the level before, while they give this one its first prices.
        pending: The bidders whose shortlists are being renewed; `cursor` is how far that is.
        is_reverse: Whether the columns are the bidders.
        may_grow: Whether the increment is still a guess, which grows if the bids go on too long.
        bids, renewals: The bids made and the shortlists renewed at this increment.
        typical_cost: The median cost of a pair in the last matching.
        restarted_at: The objective when the prices last started again from zero.
        duals: The rows' duals at the last measurement.
    """

    space: Space
    stage: Stage = Stage.ORDER
    ordered: list[Ordered] = attrs.Factory(list)
    level: int = 0
    rows: Side = attrs.Factory(Side)
    columns: Side = attrs.Factory(Side)
    sample: Side | None = None
    pending: PagedArray = ABSENT
    cursor: Cursor = attrs.Factory(Cursor)
    is_reverse: bool = False
    increment: float = 0.0
    may_grow: bool = True
    bids: int = 0
    renewals: int = 0
    typical_cost: float = 0.0
    restarted_at: float = math.inf
    duals: PagedArray = ABSENT
    gap: float | None = None
    phases: int = 0
