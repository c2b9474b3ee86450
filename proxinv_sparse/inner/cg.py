"""Preconditioned conjugate gradients on a block: the one CG.

For H Δ = g, with H Hermitian positive definite and B ≈ H⁻¹ (Hestenes and Stiefel):

    z = B g,   p = z + β p,   α = gᴴz / pᴴH p,   Δ += α p,   g -= α H p.

The system owns Δ, g and the products, and the search owns p, α and β.
"""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from . import blocks
from .budget import Budget
from .search import Search
from .step import Candidate, InnerRule, InnerStep
from .systems import System

# Past this fall of gᴴB g, the recurrence has long parted from the true residual.
_DEEPEST_FALL = 1e-36
# A smaller gradient has no square.
_UNDERFLOW = 1e-150


class ConjugateGradients:
    def __init__(self, system: System, search: Search) -> None:
        self.system, self.search, self.iteration = system, search, 0
        self.live = np.ones(system.width, bool)
        self.trace: list[tuple[int, float]] = []
        self._turn()
        self._first_rho = self.rho

    def _turn(self) -> None:
        Z, self.rho = self.system.precondition()
        self.search.turn(self.system, Z, self.rho)

    def advance(self, last: float) -> None:
        """Iterate up to the next look at the rule. Cheap iterations go several at a time."""
        for _ in range(1 if self.system.preconditioned else min(8, 1 + self.iteration // 24)):
            self.search.advance(self.system, self.live)
            self.iteration += 1
            self._turn()
            if self.iteration >= last or (self.stuck & self.live).any():
                break
        self.trace.append(
            (self.iteration, float(blocks.ratio(self.rho, self._first_rho)[self.live].max()) ** 0.5)
        )

    @property
    def stuck(self) -> ndarray:
        """The columns that rounding keeps from getting any better."""
        return self.search.broken | (self.rho <= _DEEPEST_FALL * self._first_rho) | self.system.at_floor()

    def finish(self, rule: InnerRule, budget: Budget, hopeless: Callable[[int], bool]) -> InnerStep:
        """Iterate until each column meets `rule`, reaches its rounding floor or runs out of budget."""
        system, search, width = self.system, self.search, self.system.width
        result = InnerStep(
            np.empty_like(system.step),
            np.zeros(width),
            np.zeros(width),
            np.zeros(width, int),
            np.zeros(width, bool),
            np.zeros(width, bool),
            self.trace,
            search.smallest_ritz,
        )
        columns = np.arange(width)
        while True:
            error, stuck = system.error(self.rho, search.gain), self.stuck
            met = rule(Candidate(columns, system.step, system.step_size, error, self.iteration, system))
            spent = self.iteration >= budget.iterations or budget.expired() or hopeless(self.iteration)
            ended = self.live & (met | stuck | spent)
            if ended.any():
                at = columns[ended]
                rounding, drift = system.rounding_errors(self.iteration, search.null_gain)
                result.error[at] = (error + rounding + _UNDERFLOW / system.lowest)[ended]
                result.drift[at], result.iterations[at] = drift[ended], self.iteration
                result.floored[at], result.cut_short[at] = (stuck & ~met)[ended], ~(stuck | met)[ended]
                live = self.live = self.live & ~ended
                if not live.any() and columns.size == width:
                    result.delta = system.step
                    return result
                if not live.any() or (system.worth_narrowing(int(live.sum())) and search.can_narrow(live)):
                    result.delta[:, columns[~live]] = system.step[:, ~live]
                    if not live.any():
                        return result
                    columns = columns[live]
                    self._keep(np.flatnonzero(live))
            self.advance(budget.iterations)

    def _keep(self, kept: ndarray) -> None:
        self.system.keep(kept)
        self.search.keep(kept)
        self.live, self.rho, self._first_rho = self.live[kept], self.rho[kept], self._first_rho[kept]
