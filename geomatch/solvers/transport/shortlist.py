"""Choose the edges that the next pivots are likely to enter, so that their search passes few.

Late in a solve, few edges have a negative reduced cost, and a pivot on one changes those beside
it. So the list is of the rows near such an edge, and of their edges that are nearly as cheap: the
candidate list of Mulvey, Pivot strategies for primal-simplex network codes (1978), made local.
"""

import numpy as np

from geomatch.kernels.jit import kernel
from geomatch.kernels.simd import pointer
from geomatch.solvers.transport.basis import Basis, Edges, Floats

MIN_ROW_BITS = 4  # rows are in kd order, so those that agree above so many bits are neighbours
MIN_MARGIN = 2.0  # times the neighbours' largest gain: the reduced cost up to which edges are kept
MAX_WIDTH = 30


@kernel
def _find_gains(basis: Basis, edges: Edges, tolerance: float, bits: int, gains: Floats) -> None:
    """Fill in each run of rows' largest gain above the tolerance."""
    tails, heads, costs = pointer(edges.tails, 0), pointer(edges.heads, 0), pointer(edges.costs, 0)
    whole = pointer(basis.potential, 0)
    for edge in range(len(edges.costs)):
        reduced = costs[edge] + whole[heads[edge]] - whole[tails[edge]]
        if reduced < -tolerance:
            gains[tails[edge] >> bits] = max(gains[tails[edge] >> bits], -reduced)


@kernel
def _list_edges(basis: Basis, edges: Edges, bits: int, margins: Floats, into: Edges) -> int:
    """Those outside the tree that are under their rows' margins. Returns their number."""
    tails, heads, costs = pointer(edges.tails, 0), pointer(edges.heads, 0), pointer(edges.costs, 0)
    whole, parents, count = pointer(basis.potential, 0), pointer(basis.parent, 0), 0
    for edge in range(len(edges.costs)):
        tail, head, cost = tails[edge], heads[edge], costs[edge]
        margin = pointer(margins, 0)[tail >> bits]
        if margin > 0 and cost + whole[head] - whole[tail] < margin:
            into.tails[count], into.heads[count], into.costs[count] = tail, head, cost
            count += (parents[tail] != head) & (parents[head] != tail)
    return count


def shortlist(basis: Basis, edges: Edges, tolerance: float, width: int, room: Edges) -> Edges:
    """All the edges that gain more than the tolerance, and more of those near with each `width`."""
    bits = MIN_ROW_BITS + width
    gains = np.full((basis.rows >> bits) + 1, -np.inf)
    _find_gains(basis, edges, tolerance, bits, gains)
    if gains.max() < 0:
        return room.at(slice(0))
    margins = gains * (MIN_MARGIN * (1 << width))
    return room.at(slice(_list_edges(basis, edges, bits, margins, room)))
