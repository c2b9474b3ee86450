"""Damping is least squares with damp * I stacked below M."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy import ndarray

from .._algebra.blocks import EPS
from .._algebra.operator import Operator
from .._algebra.status import AT_PRECISION_LIMIT, Status
from .._driver.driver import Driver
from .._proximal.task import Block, Goal, Outcome, Record
from .._runtime.budget import Budget
from .._solvers.system import SolverOptions
from .weighted import Design


class Damped:
    def __init__(self, operator: Operator, damp: float, options: SolverOptions) -> None:
        """`options` are those of the stacked operator."""
        self._operator, self._damp = operator, damp
        self._driver = Driver.of(operator.damped(damp), replace(options, sigma_min=damp))
        self.design = Design(self._driver, operator.shape[0])

    def _stacked(self, block: Block) -> Block:
        shape = self._operator.held_shape[1], block.width
        rows = np.zeros(shape, block.D.dtype) if block.X0 is None else self._damp * block.X0
        return replace(block, D=np.vstack([block.D, rows]))

    def solve(self, block: Block, goal: Goal, budget: Budget) -> Outcome:
        outcome, norms = self._driver.solve(self._stacked(block), goal, budget), self._operator.space.norms
        outcome.residual_norm, outcome.nullity = norms(self._operator.residual(block.D, outcome.X)), None
        if block.X0 is not None:  # damp * x0 was rounded
            outcome.error += EPS / 2 * norms(block.X0)
            outcome.ends[(outcome.ends == Status.CONVERGED) & (outcome.estimate > goal.rtol)] = (
                AT_PRECISION_LIMIT
            )
        return outcome

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]:
        return self._driver.steps(self._stacked(block), goal, budget)
