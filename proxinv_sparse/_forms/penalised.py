"""A penalty is weighted least squares with L stacked below M, where its rows have the weight damp²."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.matrix import as_matrix
from .._algebra.operator import Operator
from .._proximal.task import Block, Goal, Outcome, Record
from .._runtime.budget import Budget
from .._solvers.system import SolverOptions
from .roots import Roots
from .rows import stacked
from .weighted import Weighted


class Penalised:
    def __init__(
        self, operator: Operator, roots: Roots, penalty: Operator, damp: float, options: SolverOptions
    ) -> None:
        """`roots` and `options` are those of `operator`. A nearby matrix is in its units."""
        self._operator, self._roots, self._penalty, self._damp = operator, roots, penalty, damp
        nearby, inverse = options.nearby, options.approximate_inverse
        nothing = as_matrix(sp.csr_array(penalty.shape))
        options = replace(
            options,
            structure="auto",
            nearby=nearby and stacked(nearby, penalty.entries or nothing).entries,
            approximate_inverse=inverse and stacked(inverse.adjoint, nothing).adjoint,
            sigma_min=(1 - EPS) * damp * _least_of_diagonal(penalty),
        )
        all_roots = roots.followed_by(np.full(penalty.shape[0], damp))
        self._weighted = Weighted(stacked(operator, penalty), all_roots, options, operator.shape[0])
        self.design = self._weighted.design

    def _stacked(self, block: Block) -> tuple[Block, ndarray | float]:
        """With a bound on what rounding does to damp L x0."""
        penalty = self._penalty
        if block.X0 is None:
            rows, error = np.zeros((penalty.shape[0], block.width), block.D.dtype), np.zeros(block.width)
        else:
            rows = penalty.precise_product(block.X0)
            error = (
                EPS * blocks.norms(rows) if penalty.compensates else penalty.rounding * blocks.norms(block.X0)
            )
        return replace(block, D=np.vstack([block.D, rows])), self._damp * error

    def weighed(self, block: Block) -> tuple[Block, ndarray | float]:
        tall, data_error = self._stacked(block)
        return self._weighted.weighed(tall)[0], np.ldexp(data_error, -self.design.exponent)

    def solve(self, block: Block, goal: Goal, budget: Budget) -> Outcome:
        tall, data_error = self._stacked(block)
        outcome = self._weighted.solve(tall, goal, budget, data_error)
        outcome.residual_norm = blocks.norms(self._roots.apply(self._operator.residual(block.D, outcome.X)))
        outcome.nullity, outcome.inconsistent = None, True
        return outcome

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]:
        return self._weighted.steps(self._stacked(block)[0], goal, budget)


def _least_of_diagonal(penalty: Operator) -> float:
    """A diagonal penalty bounds the smallest singular value from below, which spares the probe."""
    matrix = penalty.entries
    if matrix is None or not matrix.shape[0] == matrix.shape[1] == matrix.csr.nnz:
        return 0.0
    return float(abs(matrix.diagonal).min())
