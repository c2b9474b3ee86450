"""Orders in which to eliminate, each with the panels that its columns fall into."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._kernels.factor import ordering, symbolic
from .._kernels.factor.ordering import ENTRIES, LEFT, PIVOTS, POOLED, STEPS
from .._kernels.rows import Rows
from .._runtime.budget import Budget
from . import dissection
from .aligned import aligned_empty
from .backend import Fill

#: What one call of a kernel may read.
READS_PER_CALL = 10_000_000
# An order's indices have 32 bits.
_LONGEST_LIST = 2**31 - 1
# The nodes with the most neighbours would be read at every pivot, so they go last.
_HUB_DEGREE, MOST_HUBS = 10, 2000


class TooMuchFill(Exception):
    """The factor would cost more than its caller allows."""


class Order(NamedTuple):
    graph: tuple[ndarray, ndarray]  #: of the pattern and its transpose together
    unknowns: ndarray  #: the one that is eliminated at each step
    places: ndarray  #: the step of each unknown
    first: ndarray  #: each panel's first step, and then the number of all
    owner: ndarray  #: the panel of each step
    fill: Fill  #: but for the hubs' rows, and the zeros in panels


class Orders:
    """Of a square pattern with sorted rows. Each step raises `TooMuchFill` where it would pass its limit."""

    def __init__(self, pattern: Rows, weak: ndarray | None = None) -> None:
        """`weak` marks the unknowns whose diagonal entries would be poor pivots."""
        if 4 * (pattern[0].size + pattern[1].size) > _LONGEST_LIST:
            raise TooMuchFill
        self._graph = starts, neighbours = ordering.undirected(*pattern[:2])
        self._degrees = degrees = starts[1:] - starts[:-1]
        self._weak = np.zeros(degrees.size, bool) if weak is None else weak
        hub = int(_HUB_DEGREE * (neighbours.size / degrees.size + 2))
        if np.count_nonzero(degrees > hub) > MOST_HUBS:
            hub = int(np.sort(degrees)[-1 - MOST_HUBS])
        self._starts, self._neighbours, self._leaders, self._weights = ordering.without_twins(
            starts, neighbours, self._weak, hub
        )

    @property
    def edges(self) -> int:
        """Between the nodes that are ordered, each of which stands for all unknowns with its neighbours."""
        return self._neighbours.size

    def by_degree(self, most: Fill, budget: Budget) -> Order:
        return self._in_stages(np.zeros(self._degrees.size, np.int32), most, budget)

    def dissected(self, most: Fill, budget: Budget) -> Order:
        graph = self._starts, self._neighbours, np.ones(self.edges, np.int32), self._weights
        return self._in_stages(dissection.stages(graph, budget), most, budget)

    def _in_stages(self, stages: ndarray, most: Fill, budget: Budget) -> Order:
        size = stages.size
        table, index = aligned_empty((size, 16), np.dtype(np.int32)), np.empty((3, size), np.int32)
        pool = np.empty(2 * self.edges + size, np.uint32)
        pool[: self.edges] = self._neighbours
        totals, operations = np.zeros(ordering.TOTALS, np.int64), 0.0
        nodes = self._starts, self._degrees, self._leaders, self._weights
        ordering.begin(*nodes, stages, self._weak, table, index, totals)
        while totals[LEFT]:
            budget.check()
            if totals[POOLED] + totals[LEFT] > pool.size:
                pool = np.concatenate([pool, np.empty_like(pool)])
            operations += ordering.eliminate(table, index, pool, totals, READS_PER_CALL)
            if operations > most.operations or totals[ENTRIES] > most.entries or pool.size > _LONGEST_LIST:
                raise TooMuchFill
        panels = symbolic.panels_in_postorder(table, index[PIVOTS, : totals[STEPS]], self._weak)
        return Order(self._graph, *panels, Fill(float(totals[ENTRIES]), operations))
