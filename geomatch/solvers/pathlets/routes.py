"""Read compressed paths out of a graph's record."""

from itertools import pairwise

from geomatch.solvers.pathlets.records import (
    FIRST_B,
    LAST_B,
    NONE,
    PREVIOUS,
    VIA,
    Cell,
    CompressedGraph,
)


class Routes:
    """The shortest paths of one compressed graph, as lists of its arcs' entries."""

    def __init__(self, cell: Cell, graph: CompressedGraph) -> None:
        self._cell = cell
        most = max(cell.a_count, cell.b_count)
        self._table = memoryview(graph.routes).cast("h", (4, most, most))

    def shortest_path(self, entry: int) -> list[int] | None:
        """The paper's π for the two clusters of an entry, or None if there is no path."""
        cell = self._cell
        start, end = cell.ends(entry)
        if start < cell.a_count:
            turn = self._table[FIRST_B, start, end - cell.a_count]
            return self._arcs([start, *self._between(cell.a_count + turn, end)])
        turn = self._table[LAST_B, start - cell.a_count, end]
        if turn == NONE:
            return None
        return self._arcs([*self._between(start, cell.a_count + turn), end])

    def cycle(self, start: int, end: int) -> list[int]:
        """The arcs of the cycle that `GraphBuilder.build` named by two clusters."""
        if end < self._cell.a_count:
            return self.shortest_path(self._cell.entry(start, end)) or []
        if start == end:
            return self._arcs([start, self._read(VIA, start, start), start])
        return self._arcs(self._between(start, end) + self._between(end, start)[1:])

    def _between(self, start: int, end: int) -> list[int]:
        """The clusters on the way from one B-cluster to another."""
        clusters = [end]
        while end != start:
            assert len(clusters) < 2 * self._cell.b_count, "Repair has left a negative cycle"
            before = self._cell.a_count + self._read(PREVIOUS, start, end)
            clusters += self._read(VIA, before, end), before
            end = before
        return clusters[::-1]

    def _read(self, plane: int, start: int, end: int) -> int:
        return self._table[plane, start - self._cell.a_count, end - self._cell.a_count]

    def _arcs(self, clusters: list[int]) -> list[int]:
        return [self._cell.entry(start, end) for start, end in pairwise(clusters)]
