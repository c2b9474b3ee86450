"""Our own factor without pivoting. Its entries are at hand, for solves in SIMD and for selected inversion.

All work is done in short calls, so that a deadline or Ctrl-C acts between them.
"""

import threading
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra.blocks import EPS, random_block, seen_by
from .._algebra.matrix import Matrix, as_matrix
from .._kernels.factor import inversion, numeric, solves, symbolic
from .._kernels.lanes import WIDEST, lane_groups
from .._kernels.rows import Columns, Rows
from .._runtime.budget import UNLIMITED, Budget
from .._runtime.lazy import lazy
from .._runtime.parallel import in_order
from .._runtime.team import seats
from .aligned import aligned_empty
from .backend import Fill, Pins, Scales
from .orders import READS_PER_CALL, Order, Orders, TooMuchFill
from .schedule import calls
from .staged import staged_order

# What one call of a kernel may spend on arithmetic.
_OPERATIONS_PER_CALL = 2e9
# A smaller factor is over before a thread could join in.
_WORTH_SHARING = 2e8
# Storing an entry takes as long as this many operations.
_OPERATIONS_PER_ENTRY = 200
# A prime, so that no width of a panel falls into step with it.
_JITTER_PERIOD = 65_537


class Structure:
    """The panels of the factor of a square pattern with sorted rows. Raises `TooMuchFill`."""

    def __init__(
        self,
        pattern: Rows,
        most: Fill,
        budget: Budget,
        order: Order | None = None,
        stages: ndarray | None = None,
    ) -> None:
        """Without an `order`, it takes that of minimum degree. `stages` are as in a `Pattern`."""
        order = order or Orders(pattern, None if stages is None else stages > 0).by_degree(most, budget)
        if stages is not None:
            order = staged_order(order, stages)
        self._graph, first, owner = order.graph, order.first, order.owner
        #: The unknown that is eliminated at each step, and the step of each unknown.
        self.order, self.places = order.unknowns, order.places
        self._columns, self._source_starts = (first, owner), np.zeros(first.size, np.int64)
        self._heights, self._widths = np.zeros(first.size - 1, np.int64), first[1:] - first[:-1]
        no_rows, no_places = owner[:0], first[:0]
        counted = (first, first, no_rows, first, owner), (self._source_starts, no_rows, no_places)
        self._trace(*counted, self._heights, budget)
        sizes = self._heights * self._widths
        self.fill = Fill(float(sizes.sum()), float(np.multiply(sizes, self._heights, dtype=float).sum()))
        self.height = int(self._heights.max())
        if self.fill.entries > most.entries:
            raise TooMuchFill

    def _trace(
        self, panels: symbolic.Panels, sources: symbolic.Sources, ends: ndarray, budget: Budget
    ) -> None:
        work, done = np.full((ends.size, 2), -1, np.int32), 0
        while done < ends.size:
            budget.check()
            done = symbolic.trace_rows(
                self._graph, self.order, self.places, panels, sources, work, ends, done, READS_PER_CALL
            )

    def listed(self, budget: Budget) -> tuple[symbolic.Panels, symbolic.Sources]:
        """These are long, so they are not made for a mere price."""
        (first, owner), count = self._columns, self._source_starts[-1]
        starts, offsets = np.zeros((2, first.size), np.int64)
        self._heights.cumsum(out=starts[1:])
        (self._heights * self._widths).cumsum(out=offsets[1:])
        panels = first, starts, np.empty(starts[-1], np.uint32), offsets, owner
        sources = self._source_starts, np.empty(count, np.uint32), np.empty(count, np.int64)
        self._trace(panels, sources, starts[:-1].copy(), budget)
        return panels, sources

    @property
    def operations(self) -> float:
        return self.fill.operations + _OPERATIONS_PER_ENTRY * self.fill.entries

    @lazy
    def stretches(self) -> list[tuple[int, int]]:
        """Runs of panels that one call may solve with or invert."""
        if self.operations < _OPERATIONS_PER_CALL:
            return [(0, self._heights.size)]
        work = (self._heights + float(_OPERATIONS_PER_ENTRY)) * self._heights * self._widths
        ends = np.flatnonzero(np.diff(np.cumsum(work) // _OPERATIONS_PER_CALL)) + 1
        return list(pairwise([0, *ends.tolist(), work.size]))

    def work(self, counts: tuple[int, ...], dtype: np.dtype) -> ndarray:
        """Blocks that hold any panel."""
        return aligned_empty((*counts, max(self.height, symbolic.WIDEST), symbolic.WIDEST), dtype)

    def ordered(self, csr: sp.csr_array) -> Rows:
        """With its columns numbered by their steps."""
        columns = self.places[csr.indices].astype(csr.indices.dtype)
        return as_matrix(sp.csr_array((csr.data.copy(), columns, csr.indptr.copy()), csr.shape)).rows


class PanelFactor:
    """Of a K with entries near 1, less the rows and columns of its pinned unknowns."""

    pins_diagonally = True

    def __init__(
        self,
        structure: Structure,
        K: Matrix,
        hermitian: bool,
        budget: Budget,
        pins: Pins | None = None,
        symmetric: bool = False,
    ) -> None:
        """Given any `pins`, even none, it also pins every unknown whose pivot is too small.

        `symmetric` is for a complex K that equals its transpose.
        """
        self._structure, self._is_symmetric = structure, symmetric
        sides, size = 1 if hermitian or symmetric else 2, K.shape[0]
        self._panels, sources = structure.listed(budget)
        self._values = np.empty((sides, self._panels[3][-1]), K.dtype)
        self.pivots, self._pinned = np.empty((sides, size), K.dtype), np.zeros(size, bool)
        responses = np.empty((sides, 0), K.dtype)
        if pins is not None:
            self._pinned[structure.places[pins.columns]] = True
            responses = np.sign(random_block(sides, size, np.dtype(float), "pivots")).astype(K.dtype)
        given = (K if hermitian else K.adjoint).rows, K.rows
        made = self._values, self.pivots, self._pinned, responses
        if structure.operations < min(_WORTH_SHARING, _OPERATIONS_PER_CALL):
            threads, planned = 1, iter([np.array([(0, sources[0].size - 1, 0, numeric.WHOLE)])])
        else:
            threads, planned = seats(), calls(self._panels, sources, _OPERATIONS_PER_CALL, seats())
        work = structure.work((threads, sides + 1), K.dtype), np.empty((threads, 2, size), np.uint32)
        arguments = self._panels, sources, given, structure.order, structure.places, *made, *work
        for tasks in planned:
            budget.check()
            numeric.factor(len(tasks), 1, tasks, *arguments, symmetric)

    @lazy
    def pins(self) -> Pins:
        unknowns = np.sort(self._structure.order[self._pinned]).astype(np.intp)
        return Pins(unknowns, unknowns)

    @lazy
    def indefinite(self) -> bool:
        return len(self.pivots) == 2 or self._is_symmetric or not self.pivots.real.min() > 0

    @property
    def log_determinant(self) -> float:
        return float(np.log(abs(self.pivots[0, ~self._pinned])).sum())

    @lazy
    def _inverse_pivots(self) -> ndarray:
        return np.where(self._pinned, 0, 1 / self.pivots)

    def solve(
        self, B: ndarray, adjoint: bool = False, scales: Scales | None = None, budget: Budget = UNLIMITED
    ) -> ndarray:
        structure, side, dtype = self._structure, -1 if adjoint else 0, self.pivots.dtype
        before, after = scales or (np.ones(len(B)),) * 2
        given, solved = seen_by(dtype, np.ascontiguousarray(B)), np.empty(B.shape, B.dtype)
        width, lower, upper = given.shape[1], self._values[side], self._values[-1 - side]
        X = aligned_empty((len(B), _padded(width, dtype)), dtype)
        X[:, width:] = 0
        for lanes in lane_groups(width):
            solves.gather(given, structure.order, before, X, lanes)
        pivots, groups = self._inverse_pivots[side], lane_groups(X.shape[1])

        def sweep(span: slice) -> None:
            for lanes in groups[span]:
                self._conjugate(X, lanes, adjoint)
                for stretch in structure.stretches:
                    budget.check()
                    solves.forward(self._panels, lower, pivots, X, lanes, *stretch)
                self._conjugate(X, lanes, True)
                for stretch in reversed(structure.stretches):
                    budget.check()
                    solves.backward(self._panels, upper, X, lanes, *stretch)
                self._conjugate(X, lanes, not adjoint)

        if len(groups) > 1 and 4 * lower.size * width > _WORTH_SHARING:
            list(in_order(sweep, [slice(k, k + 1) for k in range(len(groups))], seats(), threading.Event()))
        else:
            sweep(slice(None))
        for lanes in lane_groups(width):
            solves.scatter(X, structure.places, after, seen_by(dtype, solved), lanes)
        return solved

    def _conjugate(self, X: ndarray, lanes: Columns, is_needed: bool) -> None:
        """A symmetric factor does not store the conjugate of L, so its sweeps take that of X."""
        if self._is_symmetric and is_needed:
            part = X[:, lanes[0] : lanes[-1] + 1]
            np.conjugate(part, out=part)

    def entries(
        self,
        left: sp.csr_array,
        right: sp.csr_array,
        pairs: tuple[ndarray, ndarray],
        budget: Budget,
    ) -> tuple[ndarray, ndarray, ndarray]:
        """Entries of left F⁻¹ rightᴴ, the sizes of their terms, and a sample of their rounding.

        The sample is what changes when the recurrence is run again from other last bits. The structure's
        graph must join all the unknowns that an entry needs.
        """
        structure = self._structure
        sides, numbers = (structure.ordered(left), structure.ordered(right)), np.arange(structure.height)
        terms = np.diff(left.indptr)[pairs[0]].astype(float) * np.diff(right.indptr)[pairs[1]]
        ends = np.flatnonzero(np.diff(np.cumsum(terms) // (READS_PER_CALL / 4))) + 1

        def from_factor(jitter: float) -> tuple[ndarray, ndarray]:
            values, pivots = (_copied(part, jitter, budget) for part in (self._values, self.pivots))
            layout, found, sizes = self._panels, np.zeros(terms.size, values.dtype), 0 * terms
            work = structure.work((2 * len(values) + 1,), values.dtype)
            for stretch in reversed(structure.stretches):
                budget.check()
                inversion.invert(layout, values, pivots, work, work[-1].ravel(), numbers, *stretch)
            for part in (slice(*pair) for pair in pairwise([0, *ends, terms.size])):
                budget.check()
                inversion.sandwich(
                    layout, values, *sides, (pairs[0][part], pairs[1][part]), found[part], sizes[part]
                )
            return found, sizes

        found, sizes = from_factor(0.0)
        return found, sizes, abs(found - from_factor(EPS)[0])


def _padded(width: int, dtype: np.dtype) -> int:
    """The last columns are filled up to one group, of two reals or more. That spares passes and compiling."""
    if not (rest := width % WIDEST):
        return width
    return width - rest + max(1 << (rest - 1).bit_length(), 16 // dtype.itemsize)


def _copied(values: ndarray, jitter: float, budget: Budget) -> ndarray:
    """With each entry moved up or down by this share."""
    factors = 1 + jitter * np.sign(random_block(_JITTER_PERIOD, 1, np.dtype(float), "jitter")[:, 0])
    moved = np.empty_like(values)
    for start in range(0, values.shape[1], factors.size):
        budget.check()
        part = values[:, start : start + factors.size]
        moved[:, start : start + factors.size] = part * factors[: part.shape[1]]
    return moved
