"""Preconditioned conjugate gradients on a block: the one CG.

For H Δ = g, with H Hermitian positive definite and B ≈ H⁻¹ (Hestenes and Stiefel):

    z = B g,   p = z + β p,   α = gᴴz / pᴴH p,   Δ += α p,   g -= α H p.

The system owns Δ, g and the products, and the search owns p, α and β.
"""

from collections.abc import Callable

import numpy as np

from .._algebra.step import Candidate, InnerRule, InnerStep
from .._kernels.recurrence import FIRST_RHO, LIVE, RHO, STUCK
from .._runtime.budget import Budget
from .search import Search

# A smaller gradient has no square.
_UNDERFLOW = 1e-150


class ConjugateGradients:
    def __init__(self, search: Search) -> None:
        self.system, self.search, self.iteration = search.system, search, 0
        self.trace: list[tuple[int, float]] = []
        self.stuck = search.turn(self.system.precondition(first=True))  #: rounding holds up a live column

    def advance(self, last: float) -> None:
        """Iterate up to the next look at the rule, or to iteration `last`."""
        system, search = self.system, self.search
        for _ in range(min(search.longest_stride, 1 + self.iteration // 12)):
            search.advance()
            self.stuck = search.turn(system.precondition())
            self.iteration += 1
            if self.stuck or self.iteration >= last:
                break
        rho, first, live = system.numbers[[RHO, FIRST_RHO, LIVE]].tolist()
        fall = max(
            (now / then for now, then, going in zip(rho, first, live, strict=True) if going and then),
            default=0.0,
        )
        self.trace.append((self.iteration, fall**0.5))

    def finish(self, rule: InnerRule, budget: Budget, hopeless: Callable[[int], bool]) -> InnerStep:
        """Iterate until each column meets `rule`, reaches its rounding floor or runs out of budget."""
        system, width = self.system, self.system.width
        result = InnerStep(
            np.empty_like(system.step),
            np.zeros(width),
            np.zeros(width),
            np.zeros(width, int),
            np.zeros(width, bool),
            np.zeros(width, bool),
            self.trace,
            self.search.smallest_ritz,
        )
        columns, live = np.arange(width), np.ones(width, bool)
        while True:
            error = system.error(system.numbers[RHO])
            met = rule(Candidate(columns, system.step, system.step_size, error, self.iteration, system))
            spent = self.iteration >= budget.iterations or budget.expired() or hopeless(self.iteration)
            if spent or self.search.ends_some(met & live, self.stuck):
                stuck = system.numbers[STUCK] != 0
                ended = live & (met | stuck | spent)
                at = columns[ended]
                rounding, drift = self.search.rounding_errors(self.iteration)
                result.error[at] = (error + rounding + _UNDERFLOW / system.lowest)[ended]
                result.drift[at], result.iterations[at] = drift[ended], self.iteration
                result.floored[at], result.cut_short[at] = (stuck & ~met)[ended], ~(stuck | met)[ended]
                system.numbers[LIVE] = live = live & ~ended
                going = int(np.count_nonzero(live))
                if not going and columns.size == width:
                    result.delta = system.step
                    return result
                if not going or self.search.worth_narrowing(going):
                    result.delta[:, columns[~live]] = system.step[:, ~live]
                    if not going:
                        return result
                    kept = np.flatnonzero(live)
                    system.keep(kept)
                    self.search.keep(kept)
                    columns, live = columns[kept], live[kept]
            self.advance(budget.iterations)
