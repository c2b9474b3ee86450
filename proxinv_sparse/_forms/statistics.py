"""The covariance (AᴴA)† = A†A†ᴴ and the hat matrix A A† = A†ᴴAᴴ, by solves that never form AᴴA."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.margins import POWER_MARGIN
from .._algebra.operator import Operator
from .._proximal.task import Block, Goal, Outcome, Record
from .._runtime.budget import Budget
from .accuracy import add_error, bounding_setup, tightened
from .form import Form
from .rows import row_scaled
from .weighted import Design


class Quantity(Enum):
    """The matrix whose columns are solved for."""

    INVERSE = auto()
    COVARIANCE = auto()
    VARIANCES = auto()  #: the covariance's diagonal as one row, which takes one solve a column and not two
    HAT = auto()
    #: A†ᴴ, whose columns have the covariances as their inner products. A penalty adds rows to it.
    ROOT = auto()

    def shape(self, shape: tuple[int, int], adjoint: bool) -> tuple[int, int]:
        """For an M of this `shape`, or its adjoint."""
        height, width = shape[::-1] if adjoint else shape
        return {
            Quantity.INVERSE: (width, height),
            Quantity.COVARIANCE: (width, width),
            Quantity.VARIANCES: (1, width),
            Quantity.HAT: (height, height),
            Quantity.ROOT: (height, width),
        }[self]


@dataclass(frozen=True)
class Statistic:
    design: Design
    quantity: Quantity

    def solve(self, block: Block, goal: Goal, budget: Budget) -> Outcome:
        return tightened(lambda inner: self._attempt(block.D, inner, budget), goal)

    def _attempt(self, D: ndarray, goal: Goal, budget: Budget) -> Outcome:
        design, driver, is_hat = self.design, self.design.driver, self.quantity is Quantity.HAT
        operator, data_norm = driver.operator, blocks.norms(D)
        if is_hat:
            below = np.zeros((operator.shape[0] - design.height, D.shape[1]), D.dtype)
            D = operator.adjoint.precise_product(np.vstack([D, below]))
        outcome = driver.oriented(True).solve(Block(D), goal, budget)
        setup = bounding_setup(driver, outcome, goal, budget)
        smallest = setup.sigma_min if setup else 1.0  # otherwise each error is zero or infinite
        moved, misfit = design.rounding / smallest, outcome.residual_norm * outcome.inconsistent / smallest
        bound = moved * (2 * outcome.size + misfit)
        add_error(
            outcome, design.rounding_effect(setup, True, D, outcome, bound, goal, budget) if setup else bound
        )
        if is_hat:  # the error stays relative to the whole column, whose norm is the root of the leverage
            rounded = blocks.EPS * blocks.norms(D) if operator.compensates else operator.rounding * data_norm
            add_error(outcome, rounded / smallest)
            outcome.X = outcome.X[: design.height]
        elif self.quantity is Quantity.VARIANCES:
            outcome.error = outcome.error * (2 * outcome.size + outcome.error) / data_norm
            outcome.size = outcome.size**2 / data_norm
            outcome.X = outcome.size[None].astype(D.dtype)
        elif self.quantity is Quantity.COVARIANCE:
            first, outcome = outcome, driver.solve(Block(outcome.X), goal, budget)
            outcome.error = outcome.error + (first.error + moved * first.size) / smallest
            outcome.ends[first.failed], outcome.history = (
                first.ends[first.failed],
                first.history + outcome.history,
            )
        return replace(outcome, inconsistent=False)

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]:
        raise TypeError("proximal_steps gives no statistics")


@dataclass(frozen=True)
class Fitted:
    """The hat matrix as M times the answer of `form`, where it is no block of A A†.

    Its rows and columns are balanced by the roots of the weights, which leaves its diagonal as it is.
    """

    form: Form
    operator: Operator
    scales: ndarray

    def solve(self, block: Block, goal: Goal, budget: Budget) -> Outcome:
        M, scales = row_scaled(self.operator, self.scales), self.scales[:, None]
        data = Block(block.D * blocks.ratio(1.0 * (scales > 0), scales))

        def attempt(goal: Goal) -> Outcome:
            outcome = self.form.solve(data, goal, budget)
            X, error = M.apply(outcome.X), POWER_MARGIN * M.norm * outcome.error + M.rounding * outcome.size
            return replace(outcome, X=X, error=error, size=blocks.norms(X), inconsistent=False)

        return tightened(attempt, goal)

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]:
        raise TypeError("proximal_steps gives no statistics")
