"""The constants of a run: the proof's, or those chosen for an integer resolution."""

import math
from typing import NamedTuple

from geomatch.options import Options

MAX_LEVEL_OFFSET = 30  # beyond this, the penalty would drown in float64 rounding
FIRST_LEVEL_OFFSET = 2  # where the search for a certified resolution starts
# The paper's c5. It has 64, and weights that run from centre to centre add a quarter.
LIFTING_CONSTANT = 80

# For an integer resolution, each chosen by measuring cost against time on uniform points.
PENALTY_IN_SUBCELLS = 0.01
THETA_IN_SUBCELLS = 0.08
REACH_IN_SIDES = 0.5
SMALL_CELL_PER_CORNER = 4

# In a V-cycle, a leaf takes paths up to this share of its side, by dimension. Longer ones would
# settle from a local view how mass flows between distant places, which leaves cannot undo.
LEAF_REACH_IN_SIDES = {1: 0.1, 2: 0.07, 3: 0.12, 4: 0.2}
_VCYCLE_EXCESS = 0.025  # over the optimum: a round or two of Repair get below it
_TOP_LEVEL_OFFSETS = {
    1: 4,
    2: 2,
    3: 2,
    4: 1,
}  # by dimension: 16 or 64 clusters of a colour in a cell
# The top runs on one core, at about 1 ms a pair in the plane and 3 ms in more dimensions.
_TOP_SHARE = 192  # of the pairs, one in so many at most
MIN_TOP_PAIRS, _MAX_TOP_PAIRS = 512, {1: 8192, 2: 8192, 3: 3072, 4: 3072}

Resolution = int | str
_EXPONENTS = {"euclidean": 2.0, "cityblock": 1.0, "chebyshev": math.inf}


class Parameters(NamedTuple):
    """In the paper's symbols, `level_offset` is τ, `penalty` is δ, and `theta` is c0·ε (lower).

    A cell with at most `small_cell` points has no graph. A cell takes the augmenting paths that
    cost up to `reach` times its side before its parents wake; at infinity, none ever sleeps.
    """

    p: float
    level_offset: int
    penalty: float
    theta: float
    small_cell: int
    reach: float


def exponent(options: Options) -> float:
    """The p of the norm."""
    return _EXPONENTS[options.metric] if options.p is None else options.p


def diagonal(dim: int, p: float) -> float:
    """The diameter of the unit cube: the paper's √d, in any norm."""
    return math.pow(dim, 1 / p)


def proof_parameters(eps: float, dim: int, p: float, height: int) -> Parameters:
    """Constants that meet c1 ≥ 8·c0, c4 ≥ 2·c0·√d and c0 ≥ c3·c4·c5 / c2 with equality."""
    penalty = min(eps, 1) / 8 / (LIFTING_CONSTANT * height)
    level_offset = math.ceil(math.log2(4 * diagonal(dim, p) / penalty))
    return Parameters(p, level_offset, penalty, penalty / (2 * diagonal(dim, p)), 0, math.inf)


def practical_parameters(level_offset: int, dim: int, p: float) -> Parameters:
    level_offset = min(level_offset, MAX_LEVEL_OFFSET)
    subcell = 2.0**-level_offset
    return Parameters(
        p,
        level_offset,
        PENALTY_IN_SUBCELLS * subcell,
        THETA_IN_SUBCELLS * subcell,
        SMALL_CELL_PER_CORNER << dim,
        REACH_IN_SIDES,
    )


def bound_eps(eps: float) -> float:
    """The share of eps that a V-cycle can spare for its lower bound."""
    eps = min(eps, 1)
    return min(max(eps - _VCYCLE_EXCESS, eps / 4), eps / 2)


def top_level_offset(dim: int) -> int:
    """The resolution of the compressed graphs at the top of a V-cycle."""
    return _TOP_LEVEL_OFFSETS[dim]


def top_pairs(n: int, dim: int) -> int:
    """The most pairs that a V-cycle on n of them leaves to the compressed graphs."""
    return min(max(n // _TOP_SHARE, MIN_TOP_PAIRS), _MAX_TOP_PAIRS[dim])
