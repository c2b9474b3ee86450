"""The pseudo-inverse in the norms of a positive definite B, from the plain one and the two null spaces.

With V a basis of M's null space and U one of Mᴴ's, the residual that is least in the norm of B⁻¹ lies in
the span of B U, and the solution that is least in the norm of B is B-orthogonal to V.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.sparse.linalg import cg

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.margins import POWER_MARGIN, SAMPLE_MARGIN, SAMPLES
from .._algebra.matrix import Matrix, as_matrix
from .._algebra.power import Map, power_iteration
from .._algebra.space import LOCAL
from .._algebra.status import AT_PRECISION_LIMIT, UNPROBED, NotSemidefinite, RouteFailed, Status
from .._driver.driver import Driver
from .._preconditioners.cholesky import definite_inverse
from .._proximal.estimate import AFFORDABLE, Sensitivity
from .._proximal.setup import NullSpace, Setup
from .._proximal.task import Block, Goal, Outcome, Record
from .._rank.basis import Basis
from .._runtime.budget import Budget, OutOfTime

_POWER_ROUNDS = 6
# A balanced part above this share of the load is never put down to the rounding of M's entries.
_NEGLIGIBLE_LOAD = 1e-11
_NOT_DEFINITE = "mass must be positive definite, but on the null space of M it is singular or negative"


class _Projection:
    """Π = V G⁻¹ VᴴB, with G = VᴴB V."""

    def __init__(self, mass: Matrix, null_space: NullSpace, budget: Budget) -> None:
        assert isinstance(null_space.projector, Basis)
        self.null_space, self._mass, self.basis = null_space, mass, Basis(null_space.projector.vectors, mass)
        try:
            definite_inverse(as_matrix(self.basis.gram), budget)
        except NotSemidefinite:
            raise ValueError(_NOT_DEFINITE) from None
        V, solve = self.basis.vectors, self.basis.solve_gram
        lengths = V.lengths()[:, None]
        # An error in a basis vector meets the heaviest rows of B that the vector reaches.
        rows = abs(mass.csr).sum(axis=1)
        self._heaviest = lengths * (sp.diags_array(rows) @ (V.sparse != 0)).max(axis=0).toarray().reshape(
            -1, 1
        )
        self.norm = self._norm_from(lambda X: self._adjoint(self._onto(X)), mass.shape[0])
        self._contrast = self._norm_from(
            lambda C: self._heaviest * solve(lengths**2 * solve(self._heaviest * C)), V.count
        )
        if not EPS * self._contrast < 1:
            raise ValueError(_NOT_DEFINITE)

    def _norm_from(self, square: Map, size: int) -> float:
        """‖A‖ with a margin, by power iteration on AᴴA."""
        growths = power_iteration(
            [square], blocks.random_block(size, 1, self.basis.gram.dtype, "mass"), LOCAL
        )
        return (POWER_MARGIN * float(next(islice(growths, _POWER_ROUNDS - 1, None))[0])) ** 0.5

    def _onto(self, X: ndarray) -> ndarray:
        return self.basis.combined(self.basis.amounts(X))

    def _adjoint(self, D: ndarray) -> ndarray:
        return self._mass.apply(self.basis.combined(self.amounts(D)))

    def amounts(self, D: ndarray) -> ndarray:
        """The c for which D - B V c is balanced."""
        return self.basis.solve_gram(self.basis.shares(D))

    def misbalances(self, D: ndarray, balanced: ndarray) -> ndarray:
        """Samples, side by side, of what the errors of the basis and rounding add to the balanced data."""
        amounts, errors, samples = self.amounts(D), self.null_space.errors, []
        sizes = (
            SAMPLE_MARGIN
            * EPS
            * (abs(D) + self._mass.magnitudes(abs(self.basis.vectors.columns) @ abs(amounts)))
        )
        for k in range(SAMPLES):
            error = errors[k % len(errors)]
            moved = self._mass.csr @ (error @ amounts) + sizes * self._mass.random(1, f"mass {k}")
            tilted = self.basis.combined(self.basis.solve_gram(error.conj().T @ balanced))
            samples.append(moved - self._adjoint(moved) + self._mass.apply(tilted))
        return np.hstack(samples)

    def centred(self, X: ndarray) -> tuple[ndarray, ndarray]:
        """(I - Π) X, and a bound on what the error of the basis and rounding add to it."""
        part = self._onto(X)
        centred = X - part
        centred -= self._onto(centred)  # an ill-conditioned G leaves some behind
        strayed = self._contrast * blocks.norms(centred) + self.norm * blocks.norms(part)
        return centred, (self.null_space.angle + EPS) * strayed + 4 * EPS * self.norm * blocks.norms(X)

    def balanced(self, D: ndarray) -> tuple[ndarray, ndarray]:
        """(I - Πᴴ) D, with the like bound."""
        amounts = self.amounts(D)
        balanced = D - self._mass.apply(self.basis.combined(amounts))
        balanced -= self._adjoint(balanced)
        strayed = blocks.norms(balanced) + blocks.norms(self._heaviest * amounts)
        return balanced, self.norm * ((self.null_space.angle + EPS) * strayed + 4 * EPS * blocks.norms(D))


@dataclass(frozen=True)
class InMassNorms:
    driver: Driver
    mass: Matrix

    def solve(self, block: Block, goal: Goal, budget: Budget) -> Outcome:
        try:
            norms = self.driver.setups.once(
                ("mass", self.driver.adjoint), lambda: self._norms(budget), budget
            )
        except (RouteFailed, OutOfTime) as error:
            outcome = self.driver.solve(block, goal, budget)
            outcome.error[:], outcome.ends[:] = np.inf, getattr(error, "failure", UNPROBED)
            return outcome
        return (
            self.driver.solve(block, goal, budget)
            if norms is None
            else norms.solve(self.driver, block, goal, budget)
        )

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]:
        raise TypeError("proximal_steps does not take mass; use lstsq")

    def _norms(self, budget: Budget) -> "_Norms | None":
        """None where M is nonsingular, so that the norms make no difference."""
        driver, mass = self.driver, self.mass
        if mass.dtype.kind == "c" and driver.operator.dtype.kind != "c":
            if mass.csr.data.imag.any():
                raise TypeError("mass is complex, but M is real; give M a complex type too")
            mass = as_matrix(mass.csr.real)
        setup = driver.sharpest(budget)
        if not setup.right.present:
            return None
        right, left = (
            _Projection(mass, driver.oriented(side).null_space(budget), budget) for side in (False, True)
        )
        return _Norms(mass, setup, right, left)


@dataclass(frozen=True)
class _Norms:
    mass: Matrix
    setup: Setup
    right: _Projection
    left: _Projection

    def solve(self, driver: Driver, block: Block, goal: Goal, budget: Budget) -> Outcome:
        balanced, data_error = self.left.balanced(block.D)
        unfitted = self._wholly_unbalanced(driver, block.D, balanced)
        balanced[:, unfitted], data_error[unfitted] = 0, 0

        def observe(record: Record, X: ndarray, places: ndarray) -> None:
            assert block.observer is not None
            X0 = None if block.X0 is None else blocks.take(block.X0, places)
            block.observer(record, self._nearest(X, X0)[0], places)

        inner_goal = replace(goal, rtol=goal.rtol / (2 * self.right.norm))
        outcome = driver.solve(
            replace(block, D=balanced, observer=block.observer and observe), inner_goal, budget
        )
        outcome.X, centring_error = self._nearest(outcome.X, block.X0)
        outcome.size = blocks.norms(outcome.X)
        outcome.residual_norm = blocks.norms(driver.operator.residual(block.D, outcome.X))
        moved, tolerance, left = (
            data_error / self.setup.sigma_min,
            inner_goal.rtol * outcome.size,
            self.left.null_space,
        )
        if left.errors and (moved > AFFORDABLE * tolerance).any():
            with suppress(OutOfTime):
                measured = Sensitivity(driver.operator, self.setup, tolerance, budget).to_data(
                    self.left.misbalances(block.D, balanced)
                )
                moved = np.fmin(moved, measured + left.leak * data_error / (left.angle + EPS))
        outcome.error = self.right.norm * (outcome.error + moved) + centring_error
        if not goal.has_own_stop:
            within = outcome.estimate <= goal.rtol
            outcome.ends[~within & ~outcome.failed] = AT_PRECISION_LIMIT
            outcome.ends[within] = Status.CONVERGED
        return outcome

    def _nearest(self, X: ndarray, X0: ndarray | None) -> tuple[ndarray, ndarray]:
        """X moved along the null space to where it is nearest the start, and the error of doing so."""
        if X0 is None:
            return self.right.centred(X)
        moved, error = self.right.centred(X - X0)
        return X0 + moved, error + EPS * blocks.norms(X0)

    def _wholly_unbalanced(self, driver: Driver, D: ndarray, balanced: ndarray) -> ndarray:
        """Loads like a free body's own weight have the answer 0, which no relative estimate can approach.

        They are B u for a u on which Mᴴ vanishes to rounding.
        """
        share = blocks.ratio(blocks.norms(balanced), blocks.norms(D))
        unfitted = share <= 8 * EPS * self.left.norm
        adjoint, mass = driver.operator.adjoint, self.mass.csr
        for j in np.flatnonzero(~unfitted & (share <= _NEGLIGIBLE_LOAD)):
            rest = cg(mass, balanced[:, j], rtol=1e-8, maxiter=500, M=sp.diags_array(1 / mass.diagonal()))[0]
            u = self.left.basis.combined(self.left.amounts(D[:, [j]])) + rest[:, None]
            unfitted[j] = blocks.norm(adjoint.apply(u)) <= 16 * adjoint.rounding * blocks.norm(u)
        return unfitted
