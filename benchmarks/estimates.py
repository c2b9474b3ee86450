"""How far `error_estimate` lies above the true error."""

from functools import partial
from itertools import product

import numpy as np

from . import peers
from .kinds import KINDS
from .kinds.case import extended
from .measure import attempt, table, timed
from .recipes import shifted

#: In full and in quick mode.
UNKNOWNS, TOLERANCES, SECONDS = (3000, 400), ((1e-3, 1e-6, 1e-9), (1e-6,)), (55, 10)
INNERS = "auto", "cg", "amg", "direct"
_LEAST_ERROR = 1e-13
# Most solves end early, so one may take this many times an even share of the time that is left.
_OVERDRAFT = 3


def uncertainty(case):
    """How far rounding M and d has moved the exact answer from the manufactured one, to about a digit."""
    M, adjoint, dtype = case.M, case.M.conj().T, case.M.dtype
    tall, residual = M.shape[0] > M.shape[1], case.d - extended(M) @ case.answer
    solve = peers.definite_lu(shifted(adjoint @ M if tall else M, 1e-12))

    def times_adjoint(y):
        return (extended(adjoint) @ y).astype(dtype)

    if tall:
        moved = solve(case.least_norm(times_adjoint(residual)))
        preimage = M @ case.least_norm(solve(case.answer))
    else:
        # The stored M annuls the misfit only nearly, and that part alone goes through two solves.
        misfit = (residual - case.balanced(residual.astype(dtype))).astype(dtype)
        stray = solve(case.least_norm(times_adjoint(misfit)), "H")
        moved = solve(case.balanced((residual - misfit).astype(dtype) + stray))
        preimage = case.balanced(solve(case.answer, "H"))
    # The row space has turned too. This is the answer's like in the stored one.
    turned = times_adjoint(preimage)
    distance = np.linalg.norm(case.least_norm(moved)) + np.linalg.norm(turned - case.least_norm(turned))
    return float(distance / np.linalg.norm(case.answer))


def summary(inner, solves):
    """`solves` has a kind's name, whether it converged, and the ratio if that could be measured."""
    ratios = sorted((ratio, name) for name, _, ratio in solves if ratio is not None)
    row = [f"`{inner}`", len(solves), sum(converged for _, converged, _ in solves), len(ratios)]
    if not ratios:
        return [*row, *"–––"]
    least, worst = (f"{ratio:,.1f} ({name})" for ratio, name in (ratios[0], ratios[-1]))
    return [*row, f"{np.median([ratio for ratio, _ in ratios]):,.1f}", worst, least]


def run(plan):
    remaining, solves = SECONDS[plan.quick], {inner: [] for inner in INNERS}
    settings = list(product(INNERS, TOLERANCES[plan.quick]))
    left = len(KINDS) * len(settings)
    for name, kind in KINDS.items():
        case = kind(UNKNOWNS[plan.quick])
        floor = max(_LEAST_ERROR, 10 * uncertainty(case))
        for inner, rtol in settings:
            cap, left = max(0.05, _OVERDRAFT * remaining / (left + _OVERDRAFT)), left - 1
            seconds, result = timed(
                partial(attempt, case.M, case.d, inner=inner, rtol=rtol, max_time=cap), most=1
            )
            remaining -= seconds
            error = case.error(result.x)
            ratio = result.error_estimate / error if result.converged and error >= floor else None
            solves[inner].append((name, result.converged, ratio))
    header = ["`inner`", "Solves", "Converged", "Measured", "Median ratio", "Worst", "Least"]
    return table(header, [summary(*entry) for entry in solves.items()])
