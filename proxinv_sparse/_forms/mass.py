"""The pseudo-inverse in the norms of a positive definite B, from the plain one and the two null spaces.

With V a basis of M's null space and U one of Mᴴ's, the residual that is least in the norm of B⁻¹ lies in
the span of B U, and the solution that is least in the norm of B is B-orthogonal to V.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.sparse.linalg import cg

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.matrix import Matrix, as_matrix
from .._algebra.power import Map, power_iteration
from .._algebra.status import AT_PRECISION_LIMIT, UNPROBED, NotSemidefinite, RouteFailed, Status
from .._preconditioners.cholesky import definite_inverse
from .._proximal.solver import Solver
from .._proximal.task import Block, Goal, Outcome, Record
from .._routes.certified import NullSpace
from .._runtime.budget import Budget, OutOfTime

_POWER_ROUNDS, _POWER_MARGIN = 6, 1.5
# A balanced part above this share of the load is never put down to the rounding of M's entries.
_NEGLIGIBLE_LOAD = 1e-11
_NOT_DEFINITE = "mass must be positive definite, but on the null space of M it is singular or negative"


class _Projection:
    """Π = V G⁻¹ VᴴB, with G = VᴴB V."""

    def __init__(self, mass: Matrix, null_space: NullSpace, budget: Budget) -> None:
        assert null_space.basis is not None
        self.vectors, self._angle = null_space.basis.vectors, null_space.angle
        self.weighted = as_matrix(mass.csr @ self.vectors.csr)
        try:
            self._inverse_gram = definite_inverse(
                as_matrix(self.vectors.adjoint.csr @ self.weighted.csr), budget
            )
        except NotSemidefinite:
            raise ValueError(_NOT_DEFINITE) from None
        # An error in a basis vector meets the heaviest rows of B that the vector reaches.
        rows = abs(mass.csr).sum(axis=1)
        self._heaviest = (sp.diags_array(rows) @ (self.vectors.csr != 0)).max(axis=0).toarray().reshape(-1, 1)
        self.norm = self._norm_from(lambda X: self._adjoint(self._onto(X)), mass.shape[0])
        self._contrast = self._norm_from(
            lambda C: self._heaviest * self._inverse_gram(self._inverse_gram(self._heaviest * C)),
            self._heaviest.size,
        )
        if not EPS * self._contrast < 1:
            raise ValueError(_NOT_DEFINITE)

    def _norm_from(self, square: Map, size: int) -> float:
        """‖A‖ with a margin, by power iteration on AᴴA."""
        vector = blocks.random_block(size, 1, self.weighted.dtype, "mass")
        growths = power_iteration([square], vector, self.weighted.space)
        return _POWER_MARGIN * float(next(islice(growths, _POWER_ROUNDS - 1, None))[0]) ** 0.5

    def _onto(self, X: ndarray) -> ndarray:
        return self.vectors.apply(self._inverse_gram(self.weighted.adjoint.apply(X)))

    def _adjoint(self, D: ndarray) -> ndarray:
        return self.weighted.apply(self.amounts(D))

    def amounts(self, D: ndarray) -> ndarray:
        """The c for which D - B V c is balanced."""
        return self._inverse_gram(self.vectors.adjoint.apply(D))

    def centred(self, X: ndarray) -> tuple[ndarray, ndarray]:
        """(I - Π) X, and a bound on what the error of the basis and rounding add to it."""
        part = self._onto(X)
        centred = X - part
        centred -= self._onto(centred)  # an ill-conditioned G leaves some behind
        strayed = self._contrast * blocks.norms(centred) + self.norm * blocks.norms(part)
        return centred, (self._angle + EPS) * strayed + 4 * EPS * self.norm * blocks.norms(X)

    def balanced(self, D: ndarray) -> tuple[ndarray, ndarray]:
        """(I - Πᴴ) D, with the like bound."""
        amounts = self.amounts(D)
        balanced = D - self.weighted.apply(amounts)
        balanced -= self._adjoint(balanced)
        strayed = blocks.norms(balanced) + blocks.norms(self._heaviest * amounts)
        return balanced, self.norm * ((self._angle + EPS) * strayed + 4 * EPS * blocks.norms(D))


@dataclass(frozen=True)
class InMassNorms:
    solver: Solver
    mass: Matrix

    def solve(self, block: Block, goal: Goal, budget: Budget) -> Outcome:
        try:
            norms = self.solver.chooser.once(
                ("mass", self.solver.adjoint), lambda: self._norms(budget), budget
            )
        except (RouteFailed, OutOfTime) as error:
            outcome = self.solver.solve(block, goal, budget)
            outcome.error[:], outcome.ends[:] = np.inf, getattr(error, "failure", UNPROBED)
            return outcome
        return (
            self.solver.solve(block, goal, budget)
            if norms is None
            else norms.solve(self.solver, block, goal, budget)
        )

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]:
        raise TypeError("proximal_steps does not take mass; use lstsq")

    def _norms(self, budget: Budget) -> "_Norms | None":
        """None where M is nonsingular, so that the norms make no difference."""
        solver, mass = self.solver, self.mass
        if mass.dtype.kind == "c" and solver.operator.dtype.kind != "c":
            if mass.csr.data.imag.any():
                raise TypeError("mass is complex, but M is real; give M a complex type too")
            mass = as_matrix(mass.csr.real)
        route = solver.sharpest_route(budget)
        if not route.right.present:
            return None
        right, left = (
            _Projection(mass, solver.oriented(side).null_space(budget), budget) for side in (False, True)
        )
        return _Norms(mass, route.smallest, right, left)


@dataclass(frozen=True)
class _Norms:
    mass: Matrix
    smallest: float
    right: _Projection
    left: _Projection

    def solve(self, solver: Solver, block: Block, goal: Goal, budget: Budget) -> Outcome:
        balanced, data_error = self.left.balanced(block.D)
        unfitted = self._wholly_unbalanced(solver, block.D, balanced)
        balanced[:, unfitted], data_error[unfitted] = 0, 0

        def observe(record: Record, X: ndarray, places: ndarray) -> None:
            assert block.observer is not None
            X0 = None if block.X0 is None else blocks.take(block.X0, places)
            block.observer(record, self._nearest(X, X0)[0], places)

        inner_goal = replace(goal, rtol=goal.rtol / (2 * self.right.norm))
        outcome = solver.solve(
            replace(block, D=balanced, observer=block.observer and observe), inner_goal, budget
        )
        outcome.X, centring_error = self._nearest(outcome.X, block.X0)
        outcome.size = blocks.norms(outcome.X)
        outcome.residual_norm = blocks.norms(solver.operator.residual(block.D, outcome.X))
        outcome.error = self.right.norm * (outcome.error + data_error / self.smallest) + centring_error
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

    def _wholly_unbalanced(self, solver: Solver, D: ndarray, balanced: ndarray) -> ndarray:
        """Loads like a free body's own weight have the answer 0, which no relative estimate can approach.

        They are B u for a u on which Mᴴ vanishes to rounding.
        """
        share = blocks.ratio(blocks.norms(balanced), blocks.norms(D))
        unfitted = share <= 8 * EPS * self.left.norm
        adjoint, mass = solver.operator.adjoint, self.mass.csr
        for j in np.flatnonzero(~unfitted & (share <= _NEGLIGIBLE_LOAD)):
            rest = cg(mass, balanced[:, j], rtol=1e-8, maxiter=500, M=sp.diags_array(1 / mass.diagonal()))[0]
            u = self.left.vectors.apply(self.left.amounts(D[:, [j]])) + rest[:, None]
            unfitted[j] = blocks.norm(adjoint.apply(u)) <= 16 * adjoint.rounding * blocks.norm(u)
        return unfitted
