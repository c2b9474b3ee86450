"""Preconditioned conjugate gradients on a block: the one CG.

For H Δ = g, with H Hermitian positive definite and B ≈ H⁻¹ (Hestenes and Stiefel):

    z = B g,   p = z + β p,   α = gᴴz / pᴴH p,   Δ += α p,   g -= α H p.

The system owns Δ, g and the products, and the search owns p, α and β.
"""

from collections.abc import Callable

import numpy as np

from . import blocks
from .budget import Budget
from .search import Search
from .step import Candidate, InnerRule, InnerStep
from .systems import System

# Past this fall of gᴴB g, the recurrence has long parted from the true residual.
_DEEPEST_FALL = 1e-36
# A smaller gradient has no square.
_UNDERFLOW = 1e-150


def conjugate_gradients(
    system: System, search: Search, rule: InnerRule, budget: Budget, hopeless: Callable[[int], bool]
) -> InnerStep:
    """Iterate until each column meets `rule`, reaches its rounding floor or runs out of budget."""
    width = system.width
    result = InnerStep(
        np.empty_like(system.step),
        np.zeros(width),
        np.zeros(width),
        np.zeros(width, int),
        np.zeros(width, bool),
        np.zeros(width, bool),
    )
    columns, live = np.arange(width), np.ones(width, bool)
    iteration = next_check = 0
    while True:
        Z, rho = system.precondition()
        if iteration == 0:
            deepest = _DEEPEST_FALL * rho
        search.turn(Z, rho)
        stuck = search.broken | (rho <= deepest) | system.at_floor()
        spent = iteration >= budget.iterations or budget.expired()
        if iteration >= next_check or spent or (stuck & live).any():
            next_check = iteration + (1 if system.preconditioned else min(8, 1 + iteration // 48))
            size, error = system.step_size, system.error(rho, search.gain)
            met = rule(Candidate(columns, system.step, size, error, iteration, system.energy))
            spent = spent or hopeless(iteration)
            if iteration:
                result.trace.append((iteration, float(blocks.ratio(error, size)[live].max())))
            ended = live & (met | stuck | spent)
            if ended.any():
                at = columns[ended]
                rounding, drift = system.rounding_errors(iteration, search.null_gain)
                rounding = rounding + _UNDERFLOW / system.lowest
                result.error[at], result.drift[at] = (error + rounding)[ended], drift[ended]
                result.iterations[at] = iteration
                result.floored[at], result.cut_short[at] = (stuck & ~met)[ended], ~(stuck | met)[ended]
                live = live & ~ended
                if not live.any() and columns.size == width:
                    result.delta = system.step
                    return result
                if system.worth_narrowing(int(live.sum())) and search.can_narrow(live):
                    result.delta[:, columns[~live]] = system.step[:, ~live]
                    if not live.any():
                        return result
                    kept = np.flatnonzero(live)
                    system.keep(kept)
                    search.keep(kept)
                    columns, live, deepest = columns[kept], live[kept], deepest[kept]
        search.advance(system, live)
        iteration += 1
