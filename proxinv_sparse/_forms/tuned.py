"""A damping that is chosen for each column, by cross-validation or to meet the noise, and then solved for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.operator import Operator
from .._algebra.status import BELOW_LEAST_RESIDUAL, Status
from .._proximal.task import Block, Goal, Outcome, Record
from .._runtime.budget import Budget, OutOfTime
from .damping_search import DampingSearch
from .form import Form
from .roots import Roots
from .rows import peak_exponent
from .scaled import Solved

# The residual is aimed at this share of the noise, and taken if it lies between the second and the noise.
_AIM, _NEAR_ENOUGH = 0.997, 0.99
_MOST_SOLVES = 5


@dataclass
class SolvedWithDamp(Solved):
    damp: ndarray = field(kw_only=True)  #: NaN where none was needed, or the budget ran out first


class Tuned:
    """Made for one block. It leaves its choices in `damps`."""

    def __init__(
        self,
        operator: Operator,
        roots: Roots | None,
        penalty: Operator,
        may_factor: bool,
        damped: Callable[[float], Form],
    ) -> None:
        self._operator, self._penalty, self._may_factor, self._damped = operator, penalty, may_factor, damped
        self._exponent = 0 if roots is None else peak_exponent(operator, roots.scales)
        self._roots = (roots or Roots(np.ones(operator.shape[0]))).over_power_of_two(self._exponent)
        self._weighted = operator if roots is None else self._roots.times(operator)
        self.damps = np.zeros(0)

    def solve(self, block: Block, goal: Goal, budget: Budget) -> Outcome:
        outcome, self.damps = (
            Outcome.at_start(block, self._operator.shape[1], "cg"),
            np.full(block.width, np.nan),
        )
        for j in range(block.width):
            if budget.expired():
                break
            part, self.damps[j] = self._column(block.narrowed(np.array([j])), goal, budget)
            outcome.absorb(np.array([j]), replace(part, history=part.history[len(outcome.history) :]))
        return outcome

    def _column(self, block: Block, goal: Goal, budget: Budget) -> tuple[Outcome, float]:
        start = Outcome.at_start(block, self._operator.shape[1], "cg")
        b = self._roots.apply(self._operator.residual(block.D, start.X))
        size, plain = blocks.norm(b), replace(block, noise=None)
        noise = None if block.noise is None else float(np.ldexp(block.noise[0], -self._exponent))
        start.size, start.residual_norm[:] = blocks.norms(start.X), np.ldexp(size, self._exponent)
        if size <= (noise or 0.0):  # the start fits, and has no penalty at all
            start.error[:], start.ends[:] = 0.0, Status.CONVERGED if noise is None else Status.NOISE
            return start, np.inf
        if noise == 0:
            return self._damped(0.0).solve(plain, goal, budget), 0.0
        search = DampingSearch(
            self._weighted,
            self._penalty,
            b[:, 0] / size,
            self._roots.scales > 0,
            self._may_factor,
            noise is None,
        )

        def solved(damp: float) -> tuple[Outcome, float]:
            damp = float(np.ldexp(damp, self._exponent))
            return self._damped(damp).solve(plain, goal, budget), damp

        try:
            if noise is None:
                return solved(search.by_cross_validation(budget))
            damp = search.by_discrepancy(_AIM * noise / size, budget)
            for _ in range(_MOST_SOLVES):
                outcome, used = solved(damp)
                share = np.ldexp(outcome.residual_norm[0], -self._exponent) / noise
                if _NEAR_ENOUGH <= share <= 1 or outcome.failed[0]:
                    break
                search.learn((outcome.X - start.X)[:, 0] / size, damp)
                if damp == (damp := search.by_discrepancy(_AIM * noise / size, budget)):
                    break
        except OutOfTime:
            start.X = start.X + size * np.reshape(search.best_iterate(), (-1, 1))
            misfit = self._roots.apply(self._operator.residual(block.D, start.X))
            start.size, start.residual_norm = (
                blocks.norms(start.X),
                np.ldexp(blocks.norms(misfit), self._exponent),
            )
            return start, np.nan
        if share > 1 and not budget.expired():
            outcome.ends[:] = BELOW_LEAST_RESIDUAL
        elif not outcome.failed[0]:
            outcome.ends[:] = Status.NOISE if share <= 1 else BELOW_LEAST_RESIDUAL
        return outcome, used

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]:
        raise TypeError("proximal_steps does not take damp='gcv'; use lstsq")
