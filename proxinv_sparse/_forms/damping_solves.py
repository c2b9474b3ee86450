"""The rough solves of a search for the damping. They only choose a number: the answer is the loop's."""

from collections.abc import Iterator
from itertools import takewhile

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.matrix import as_matrix, without_zeros
from .._algebra.operator import Operator
from .._algebra.power import Map
from .._algebra.status import RouteFailed
from .._driver.driver import Driver
from .._preconditioners.cholesky import Cholesky
from .._preconditioners.preconditioner import Work, product_seconds
from .._runtime.budget import Budget, OutOfTime
from .._runtime.lazy import lazy
from .._solvers.system import SolverOptions
from .entries import affordable_entries

# A stale factor is renewed this much sooner than the first is made, since later dampings gain by it too.
_STALE = 10
# An operator's entries are only the first part of what its factor costs.
_ENTRIES_SHARE = 0.3
_FEWEST_ITERATIONS = 3
# Seconds for each product of two entries in forming a normal matrix.
_PAIR_SECONDS = 1e-8


class RoughSolver:
    """Rough solves with AᴴA + λ²LᴴL. It is factored whenever CG has cost as much as a factor would."""

    def __init__(self, A: Operator, L: Operator, may_factor: bool) -> None:
        self._A, self._L, self.iterations = A, L, 0
        self._parts = [A.entries, L.entries] if A.entries and L.entries else []
        self._may_factor, self._seconds, self._products = may_factor, 0.0, 0
        self._factor: Map | None = None
        self._factored_at, self._solve_seconds, self._price = 0.0, 0.0, 0.0
        self._works: Iterator[Work] | None = None  # ever better prices, as CG goes on

    @lazy
    def _drivers(self) -> list[Driver]:
        return [Driver.of(part, SolverOptions()) for part in (self._A, self._L)]

    @property
    def is_factored(self) -> bool:
        return self._factor is not None

    @lazy
    def _column_squares(self) -> list[ndarray]:
        return [np.bincount(one.csr.indices, abs(one.csr.data) ** 2, one.shape[1]) for one in self._parts]

    @lazy
    def _grams(self) -> list:
        return [part.adjoint.csr @ part.csr for part in self._parts]

    def _cholesky(self, damp: float) -> Cholesky:
        return Cholesky(as_matrix(self._grams[0] + damp**2 * self._grams[1]))

    def _wants_factor(self, damp: float, budget: Budget) -> bool:
        if not self._may_factor or damp == self._factored_at:
            return False
        if not self._parts:
            found = (
                affordable_entries(driver, _ENTRIES_SHARE * self._products, budget)
                for driver in self._drivers
            )
            if len(parts := list(takewhile(bool, found))) < 2:
                return False
            self._parts = [part for part in parts if part]
        if not self._price:
            pairs = sum((np.diff(part.csr.indptr).astype(float) ** 2).sum() for part in self._parts)
            self._price = _PAIR_SECONDS * pairs
        while self._seconds > self._price:
            self._works = self._works or self._cholesky(damp).works(budget)
            if (work := next(self._works, None)) is None:
                return True
            self._price, self._solve_seconds = max(self._price, work.set_up_seconds), work.application_seconds
        return False

    def _refactor(self, damp: float, budget: Budget) -> None:
        self._factor, self._factored_at, self._seconds = None, damp, 0.0
        try:
            apply = self._cholesky(damp).build(0.0, budget).application(0.0, budget)
        except (RouteFailed, MemoryError):
            self._may_factor = False
            return

        def factor(G: ndarray) -> ndarray:
            apply(G, out := np.empty_like(G))
            return out

        self._factor = factor

    def _preconditioner(self, damp: float) -> Map:
        if self._factor or not self._parts:
            return self._factor or np.copy
        diagonal = without_zeros(self._column_squares[0] + damp**2 * self._column_squares[1])[:, None]
        return lambda G: G / diagonal

    def correction(self, B: ndarray, X: ndarray, damp: float, allowed: ndarray, budget: Budget) -> ndarray:
        """What brings X to within about `allowed` of the least value of ‖A x - b‖² + λ²‖L x‖²."""
        A, L, total = self._A, self._L, np.zeros_like(X)
        G = A.adjoint.apply(A.residual(B, X)) - damp**2 * L.adjoint.apply(L.apply(X))
        while True:
            gains: list[ndarray] = []
            for gain in self._conjugate_gradients(total, G, damp):
                gains.append(gain)
                # What the last third of the iterations gained stands in for what is still to gain.
                recent = sum(gains[-(len(gains) // 3 + 1) :])
                if len(gains) >= _FEWEST_ITERATIONS and not (recent > allowed).any():
                    return total
                self.iterations += 1
                self._products += 2 * X.shape[1]
                products = 2 * sum(map(product_seconds, self._parts))
                self._seconds += _STALE * (products + self._solve_seconds) if self.is_factored else products
                if budget.expired() or self.iterations > budget.iterations:
                    raise OutOfTime
                if self._wants_factor(damp, budget):
                    self._refactor(damp, budget)
                    break

    def _conjugate_gradients(self, X: ndarray, G: ndarray, damp: float) -> Iterator[ndarray]:
        """Moves X and its gradient G in place, and gives the fall of the objective at each iteration."""
        A, L, precondition = self._A, self._L, self._preconditioner(damp)
        # Without this shift, rounding in G would send X far along a null vector that A and L share.
        P, shift = precondition(G), 4 * blocks.EPS * (A.norm**2 + (damp * L.norm) ** 2)
        energy = blocks.dots(G, P)
        while True:
            image, penalty = A.apply(P), L.apply(P)
            curvature = blocks.dots(image, image) + damp**2 * blocks.dots(penalty, penalty)
            curvature += shift * blocks.dots(P, P)
            length = np.divide(energy, curvature, out=np.zeros(energy.size), where=curvature > 0)
            blocks.add_multiples(X, length, P)
            blocks.add_multiples(G, length, A.adjoint.apply(image), -1.0)
            blocks.add_multiples(G, damp**2 * length, L.adjoint.apply(penalty), -1.0)
            blocks.add_multiples(G, shift * length, P, -1.0)
            yield length * energy
            Z, before = precondition(G), energy
            energy = blocks.dots(G, Z)
            blocks.scale_and_add(P, np.divide(energy, before, out=np.zeros(energy.size), where=before > 0), Z)
