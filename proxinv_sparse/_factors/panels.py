"""A factor without pivoting whose entries are at hand, as selected inversion needs and no back end offers.

All work is done in short calls, so that a deadline or Ctrl-C acts between them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra.blocks import EPS, random_block
from .._algebra.matrix import as_matrix
from .._kernels import minimum_degree, panels
from .._kernels.minimum_degree import ENTRIES, LEFT, MERGED_INTO, POOLED, STEP
from .._kernels.rows import Rows
from .._runtime.budget import Budget
from .backend import Fill

# What one call of a kernel may read, or spend on arithmetic.
_READS_PER_CALL, _OPERATIONS_PER_CALL = 10_000_000, 1e9
# Wide enough for BLAS to reach its speed. A panel of very many rows is narrower, to keep its call short.
_WIDEST_PANEL, _NARROWEST_PANEL = 128, 16
# The nodes with the most neighbours would be read at every pivot, so they go last, as one dense block.
_HUB_DEGREE, _MOST_HUBS = 10, 2000
# A prime, so that no width of a panel falls into step with it.
_JITTER_PERIOD = 65_537


class TooMuchFill(Exception):
    """The factor would cost more than its caller allows."""


@dataclass(frozen=True)
class Structure:
    order: ndarray  #: the unknown that is eliminated at each step
    places: ndarray  #: the step of each unknown
    panels: panels.Panels

    @classmethod
    def of(cls, graph: sp.csr_array, most: Fill, budget: Budget) -> "Structure":
        """`graph` is symmetric and has no loops."""
        steps, degrees = _elimination_steps(graph, most, budget)
        order = np.argsort(steps, kind="stable")
        size, places, steps = order.size, np.argsort(order), steps[order]
        opens = np.append(True, steps[1:] != steps[:-1])
        group = np.cumsum(opens) - 1
        heights = (degrees[order] + np.bincount(group)[group]).astype(float)
        widths = np.clip(4 * _OPERATIONS_PER_CALL / heights**2, _NARROWEST_PANEL, _WIDEST_PANEL).astype(int)
        opens = (np.arange(size) - np.flatnonzero(opens)[group]) % widths == 0
        first, owner = np.append(np.flatnonzero(opens), size), np.cumsum(opens) - 1
        budget.check()
        graph = graph[order]
        lists, starts = (graph.indptr.astype(np.int64), places[graph.indices]), np.zeros(first.size, np.int64)
        rows = np.empty(int(heights[opens].sum()) + graph.nnz + 2 * size, np.int64)
        while not panels.find_rows(lists, first, owner, starts, rows, np.full((3, size), -1)):
            budget.check()
            if rows.size > most.entries + size:
                raise TooMuchFill
            rows = np.empty(2 * rows.size, np.int64)
        listed = sp.csr_array((np.ones(starts[-1], bool), rows[: starts[-1]], starts), (first.size - 1, size))
        listed.sort_indices()
        offsets = np.append(0, np.cumsum(np.diff(starts) * np.diff(first)))
        if offsets[-1] > most.entries:
            raise TooMuchFill
        return cls(order, places, (first, starts, listed.indices.astype(np.int64), offsets, owner))

    def stretches(self, budget: Budget, width: int = 0, backwards: bool = False) -> Iterator[tuple[int, int]]:
        """Runs of panels to factor or invert, or to solve with for `width` columns."""
        first, starts = self.panels[:2]
        # Moving an entry takes as long as a dozen operations in BLAS.
        work = (np.diff(first) + 12.0) * np.diff(starts) * (12 * width or np.diff(starts))
        ends = np.flatnonzero(np.diff(np.cumsum(work) // _OPERATIONS_PER_CALL)) + 1
        for stretch in list(pairwise([0, *ends.tolist(), work.size]))[:: -1 if backwards else 1]:
            budget.check()
            yield stretch

    def ordered(self, csr: sp.csr_array) -> Rows:
        """With its columns numbered by their steps."""
        return as_matrix(
            sp.csr_array((csr.data.copy(), self.places[csr.indices], csr.indptr.copy()), csr.shape)
        ).rows


def _elimination_steps(graph: sp.csr_array, most: Fill, budget: Budget) -> tuple[ndarray, ndarray]:
    """The step at which each unknown is eliminated, with others or alone, and its neighbours then."""
    size, degrees = graph.shape[0], np.diff(graph.indptr)
    hub = max(_HUB_DEGREE * (graph.nnz / size + 2), np.sort(degrees)[max(size - 1 - _MOST_HUBS, 0)])
    kept = np.flatnonzero(degrees <= hub)
    graph = graph[kept][:, kept] if kept.size < size else graph
    table, lists = minimum_degree.new_table(graph.indptr), graph.indices.astype(np.int64)
    pool, totals, operations = np.empty(graph.nnz + size, np.int64), np.zeros(6, np.int64), 0.0
    totals[LEFT] = kept.size
    while totals[LEFT]:
        budget.check()
        if totals[POOLED] + totals[LEFT] > pool.size:
            pool = np.concatenate([pool, np.empty_like(pool)])
        operations += minimum_degree.eliminate(table, lists, pool, totals, _READS_PER_CALL)
        if operations > most.operations or totals[ENTRIES] > most.entries:
            raise TooMuchFill
    pivots = np.where(table[MERGED_INTO] < 0, np.arange(kept.size), table[MERGED_INTO])
    while not np.array_equal(pivots, further := pivots[pivots]):
        pivots = further
    steps, neighbours = np.full(size, size), np.zeros(size, int)
    steps[kept], neighbours[kept] = table[STEP, pivots], table[minimum_degree.DEGREE, pivots]
    return steps, neighbours


class PanelFactor:
    """Of K + E Eᵀ, where E has a unit column for each pinned unknown, and K has entries near 1.

    If there is a pin for each null vector of K, the inverse is a generalised inverse of K.
    """

    def __init__(
        self,
        structure: Structure,
        K: sp.csr_array,
        hermitian: bool,
        pins: ndarray | float,
        budget: Budget,
    ) -> None:
        """`pins` are the unknowns to pin, or the size of a pivot that calls for one."""
        self._structure, sides = structure, 1 if hermitian else 2
        self._values = np.zeros((sides, structure.panels[3][-1]), K.dtype)
        self._pivots, pinned = np.empty((sides, K.shape[0]), K.dtype), np.zeros(K.shape[0], bool)
        if isinstance(pins, ndarray):
            pinned[structure.places[pins]], pins = True, 0.0
        panels.load(structure.panels, self._values, structure.ordered(K[structure.order]))
        for stretch in structure.stretches(budget):
            panels.factor(structure.panels, self._values, self._pivots, pinned, pins, *stretch)
        self.pins = np.sort(structure.order[pinned])

    def solve(self, B: ndarray, adjoint: bool, budget: Budget) -> ndarray:
        structure, side = self._structure, -1 if adjoint else 0
        X = B.take(structure.order, axis=0)
        for stretch in structure.stretches(budget, B.shape[1]):
            panels.forward(structure.panels, self._values[side], X, *stretch)
        X /= self._pivots[side][:, None]
        for stretch in structure.stretches(budget, B.shape[1], backwards=True):
            panels.backward(structure.panels, self._values[-1 - side], X, *stretch)
        return X.take(structure.places, axis=0)

    def entries(
        self,
        left: sp.csr_array,
        right: sp.csr_array,
        pairs: tuple[ndarray, ndarray],
        budget: Budget,
    ) -> tuple[ndarray, ndarray, ndarray]:
        """Entries of left (K + E Eᵀ)⁻¹ rightᴴ, the sizes of their terms, and a sample of their rounding.

        The sample is what changes when the recurrence is run again from other last bits. The structure's
        graph must join all the unknowns that an entry needs.
        """
        sides = self._structure.ordered(left), self._structure.ordered(right)
        terms = np.diff(left.indptr)[pairs[0]].astype(float) * np.diff(right.indptr)[pairs[1]]
        ends = np.flatnonzero(np.diff(np.cumsum(terms) // (_READS_PER_CALL / 4))) + 1

        def from_factor(jitter: float) -> tuple[ndarray, ndarray]:
            values, pivots = (_copied(part, jitter, budget) for part in (self._values, self._pivots))
            layout, found, sizes = self._structure.panels, np.zeros(terms.size, values.dtype), 0 * terms
            for stretch in self._structure.stretches(budget, backwards=True):
                panels.invert(layout, values, pivots, *stretch)
            for part in (slice(*pair) for pair in pairwise([0, *ends, terms.size])):
                budget.check()
                panels.sandwich(
                    layout, values, *sides, (pairs[0][part], pairs[1][part]), found[part], sizes[part]
                )
            return found, sizes

        found, sizes = from_factor(0.0)
        return found, sizes, abs(found - from_factor(EPS)[0])


def _copied(values: ndarray, jitter: float, budget: Budget) -> ndarray:
    """With each entry moved up or down by this share."""
    factors = 1 + jitter * np.sign(random_block(_JITTER_PERIOD, 1, np.dtype(float), "jitter")[:, 0])
    moved = np.empty_like(values)
    for start in range(0, values.shape[1], factors.size):
        budget.check()
        part = values[:, start : start + factors.size]
        moved[:, start : start + factors.size] = part * factors[: part.shape[1]]
    return moved
