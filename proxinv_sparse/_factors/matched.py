"""Our own factor of a matrix whose rows are first reordered, to bring large entries to its diagonal."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

import numpy as np
from numpy import ndarray

from .._algebra.matrix import Matrix
from .._algebra.status import Unstable
from .._runtime.budget import Budget
from .._runtime.once import Once
from .backend import NO_PINS, Backend, Cost, Factor, Pattern, Pins, Scales, Symmetry
from .left_looking import LeftLooking
from .matching import matched_columns


@dataclass(frozen=True)
class ReorderedFactor:
    of_reordered: Factor
    rows: ndarray  #: the row of the matrix that is in each place
    indefinite, pins_diagonally = True, False

    @property
    def pins(self) -> Pins:
        places = self.of_reordered.pins.columns
        return Pins(np.sort(self.rows[places]), places)

    @property
    def log_determinant(self) -> float:
        return self.of_reordered.log_determinant

    def solve(self, B: ndarray, adjoint: bool = False, scales: Scales | None = None) -> ndarray:
        rows = self.rows
        if not adjoint:
            return self.of_reordered.solve(
                B.take(rows, axis=0), False, scales and (scales[0][rows], scales[1])
            )
        X = np.empty(B.shape, B.dtype)
        X[rows] = self.of_reordered.solve(B, True, scales and (scales[0], scales[1][rows]))
        return X


@dataclass(frozen=True)
class _Reordering:
    rows: ndarray
    unmatched: ndarray  #: the places that got no entry
    backend: LeftLooking


class Matched(Backend):
    def __init__(self, pattern: Pattern, solves: int = 1) -> None:
        super().__init__(pattern, solves)
        self._once = Once()

    @property
    def is_suitable(self) -> bool:
        return not self.pattern.is_quasi_definite

    @property
    def analysis_seconds(self) -> float:
        return 3e-4 + 3e-7 * self.pattern.size + 5e-8 * self.pattern.entries

    def costs(self, budget: Budget) -> Iterator[Cost]:
        yield Cost(self.analysis_seconds, is_final=False)
        yield from self._usual(budget).backend.costs(budget)

    def _usual(self, budget: Budget) -> _Reordering:
        return self._once(
            "reordering", lambda: self._reordering(self.pattern.matrix, NO_PINS, budget), budget
        )

    def _reordering(self, matrix: Matrix, pins: Pins, budget: Budget) -> _Reordering:
        csr, size = matrix.csr, self.pattern.size
        usable = csr.copy()
        if pins.columns.size:
            usable.data[np.isin(csr.indices, pins.columns) | np.isin(csr.tocoo().row, pins.rows)] = 0
        usable.eliminate_zeros()
        columns = matched_columns(usable, budget)
        unmatched = np.delete(np.arange(size), columns[columns >= 0])
        columns[columns < 0] = unmatched
        rows = np.empty(size, np.intp)
        rows[columns] = np.arange(size)
        pattern = Pattern(Matrix(csr[rows]), Symmetry.NONE, is_quasi_definite=True)
        return _Reordering(rows, unmatched, LeftLooking(pattern, self.solves))

    def factor(self, matrix: Matrix, pins: Pins | None, budget: Budget) -> Factor:
        # A shift may have added entries, which the reordering would move out of the structure.
        if matrix is self.pattern.matrix and not (pins and pins.columns.size):
            found = self._usual(budget)
        else:
            found = self._reordering(matrix, pins or NO_PINS, budget)
        backend, left_out = found.backend, pins and Pins(found.unmatched, found.unmatched)
        if not backend.cost(budget).factor_seconds < inf:
            raise Unstable
        return ReorderedFactor(backend.factor(backend.pattern.matrix, left_out, budget), found.rows)
