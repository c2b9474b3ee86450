"""The pseudo-inverse in the norms of a positive definite B, from the plain one and the two null spaces.

With V a basis of M's null space and U one of Mᴴ's, the residual that is least in the norm of B⁻¹ lies in
the span of B U, and the solution that is least in the norm of B is B-orthogonal to V.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..inner import blocks
from ..inner.blocks import EPS
from ..inner.budget import Budget
from ..inner.factor import Singular, factorize
from ..inner.matrix import Matrix, as_matrix
from .null_space import explicit_null_space, sharpest_route
from .route import NullSpace
from .solve import Solver
from .status import AT_PRECISION_LIMIT, Status
from .task import Block, Goal, Outcome


class _Projection:
    """Π = V (VᴴB V)⁻¹ VᴴB"""

    def __init__(self, mass: Matrix, null_space: NullSpace, budget: Budget) -> None:
        assert null_space.basis is not None
        self._vectors = null_space.basis.vectors
        self._weighted = as_matrix(mass.csr @ self._vectors.csr)
        try:
            self._gram = factorize(
                sp.csc_array(self._vectors.adjoint.csr @ self._weighted.csr).sorted_indices(), 0.0, budget
            )
        except Singular:
            raise ValueError(
                "mass must be positive definite, but it is singular on the null space of M"
            ) from None
        if self._gram.has_negative_pivot:
            raise ValueError("mass must be positive definite, but it is not on the null space of M")
        vector = blocks.random_block(mass.shape[0], 1, self._weighted.dtype, stream=7)
        for _ in range(6):
            vector = self.apply_adjoint(self.apply(vector / blocks.norm(vector)))
        self.norm = 1.5 * blocks.norm(vector) ** 0.5
        #: Of Π, from the error of the basis and from rounding.
        self.error = self.norm * (2 * self.norm * null_space.leak + 4 * EPS)

    def apply(self, X: ndarray) -> ndarray:
        return self._vectors.apply(self._gram.solve(self._weighted.adjoint.apply(X)))

    def apply_adjoint(self, D: ndarray) -> ndarray:
        return self._weighted.apply(self._gram.solve(self._vectors.adjoint.apply(D)))


class Weighted:
    """The set-up of a solve with a mass matrix, for an M that has a null space."""

    def __init__(self, solver: Solver, mass: Matrix, budget: Budget) -> None:
        self.solver, self.smallest = solver, sharpest_route(solver, budget).smallest
        sides = solver, replace(solver, adjoint=not solver.adjoint)
        self.right, self.left = (
            _Projection(mass, explicit_null_space(side, budget), budget) for side in sides
        )

    @classmethod
    def of(cls, solver: Solver, mass: Matrix, budget: Budget) -> "Weighted | None":
        """None where M is nonsingular, so that the norms make no difference."""

        def make() -> Weighted | None:
            return cls(solver, mass, budget) if sharpest_route(solver, budget).right.present else None

        return solver.ladder.once(("mass", solver.adjoint), make, budget)

    def solve(self, block: Block, goal: Goal, budget: Budget) -> Outcome:
        misfit, data_norm = self.left.apply_adjoint(block.D), blocks.norms(block.D)
        balanced = block.D - misfit
        wholly_unbalanced = blocks.norms(balanced) <= 8 * EPS * self.left.norm * data_norm
        balanced[:, wholly_unbalanced] = 0
        inner_goal = replace(goal, rtol=goal.rtol / (2 * self.right.norm))
        outcome = self.solver.solve(replace(block, D=balanced), inner_goal, budget)

        moved = outcome.X if block.X0 is None else outcome.X - block.X0
        outcome.X = outcome.X - self.right.apply(moved)
        outcome.size = blocks.norms(outcome.X)
        outcome.residual_norm = blocks.norms(self.solver.operator.residual(block.D, outcome.X))
        data_error = np.where(wholly_unbalanced, 0.0, self.left.error * data_norm)
        outcome.error = self.right.norm * (outcome.error + data_error / self.smallest)
        outcome.error += self.right.error * blocks.norms(moved)
        if not goal.has_own_stop:
            within = outcome.estimate <= goal.rtol
            outcome.ends[~within & ~outcome.failed] = AT_PRECISION_LIMIT
            outcome.ends[within] = Status.CONVERGED
        return outcome
