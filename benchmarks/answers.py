"""What SciPy's solvers and ours answer to one singular problem, each at its default settings."""

import warnings

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import MatrixRankWarning, lsmr, spsolve

import proxinv_sparse as px

from .measure import checked, duration, error_of, table, timed
from .problems import Problem, canonical, weighted_gradient


def insulated_plate(side):
    """Diffusion with no flux at the boundary, and a conductivity that varies over four decades."""
    gradient = weighted_gradient(side)
    return Problem("Plate", canonical(gradient.T @ gradient), np.full((side**2, 1), 1 / side))


def run(plan):
    problem = insulated_plate(12 if plan.quick else 40)
    M, (d, answer) = problem.matrix, problem.load_and_answer()
    solvers = {
        "`scipy.sparse.linalg.spsolve`": lambda: spsolve(M, d),
        "`scipy.sparse.linalg.lsmr`": lambda: lsmr(M, d)[0],
        "`scipy.linalg.pinv`, dense": lambda: scipy.linalg.pinv(M.toarray()) @ d,
    }
    rows = []
    with warnings.catch_warnings(action="ignore", category=MatrixRankWarning):
        for name, solve in solvers.items():
            seconds, x = timed(solve)
            rows.append([name, duration(seconds), f"{error_of(x, answer):.0e}", "none"])
    seconds, ours = timed(lambda: px.lstsq(M, d))
    errors = checked(ours.x, answer), ours.error_estimate
    rows.append(["`proxinv_sparse.lstsq`", duration(seconds), *(f"{error:.0e}" for error in errors)])
    return table([f"Solver, on {problem.size:,} unknowns", "Time", "True error", "Error estimate"], rows)
