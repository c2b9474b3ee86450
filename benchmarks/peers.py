"""What an expert would write by hand, helped in every way.

An iterative peer gets the kernel and projected data. A first, untimed run finds the very iteration at which
its true error reaches RTOL, and the timed run stops there. No real caller has that oracle.
"""

import contextlib
import importlib

import numpy as np
import pyamg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, lsmr, splu

from .measure import RTOL, error_of, timed


def optional(module):
    try:
        return importlib.import_module(module)
    except ImportError:
        return None


def _sweeps(before, after):
    return {
        "presmoother": ("gauss_seidel", {"sweep": before}),
        "postsmoother": ("gauss_seidel", {"sweep": after}),
    }


def multigrid_recipes(problem):
    """Functions that build a hierarchy, by name."""
    A, one_sweep = problem.matrix, _sweeps("forward", "backward")
    common = {"max_coarse": 100, "coarse_solver": ("pinv", {"rtol": 1e-10})}
    local = {"smooth": ("jacobi", {"weighting": "local"}), "improve_candidates": None}
    if problem.kernel.shape[1] > 1:
        B, common["max_coarse"] = problem.kernel, 30
        return {
            "aggregation": lambda: pyamg.smoothed_aggregation_solver(A.tobsr((3, 3)), B, **common),
            "lean aggregation": lambda: _by_rows(
                pyamg.smoothed_aggregation_solver(A.tobsr((3, 3)), B, **local, **one_sweep, **common), A
            ),
        }
    return {
        "Ruge-Stüben": lambda: pyamg.ruge_stuben_solver(A, **common),
        "lean Ruge-Stüben": lambda: pyamg.ruge_stuben_solver(A, **one_sweep, **common),
        "aggregation": lambda: pyamg.smoothed_aggregation_solver(A, **common),
        "lean aggregation": lambda: _by_rows(
            pyamg.smoothed_aggregation_solver(A, **local, **one_sweep, **common), A
        ),
    }


def _by_rows(hierarchy, A):
    """PyAMG's smoother and SciPy's products are faster on CSR than on small blocks."""
    for level in hierarchy.levels[:-1]:
        level.P, level.R = level.P.tocsr(), level.R.tocsr()
    for depth, level in enumerate(hierarchy.levels):
        level.A = level.A.tocsr() if depth else A
    return hierarchy


class _Reached(Exception):
    pass


def _preconditioner(problem, hierarchy):
    if hierarchy is None or not problem.kernel.size:
        return hierarchy and hierarchy.aspreconditioner()
    cycle = hierarchy.aspreconditioner()
    return LinearOperator(cycle.shape, lambda r: problem.projected(cycle @ problem.projected(r)), dtype=float)


def _iterations_needed(problem, preconditioner, load, answer, most):
    count = 0

    def watch(x):
        nonlocal count
        count += 1
        if error_of(problem.projected(x), answer) <= RTOL:
            raise _Reached

    with contextlib.suppress(_Reached):
        cg(problem.matrix, problem.projected(load), rtol=0, maxiter=most, M=preconditioner, callback=watch)
        return None
    return count


def cg_seconds(problem, build, loads, answers, most=300):
    """Seconds for the set-up and for one of these columns, or None if `most` iterations fall short."""
    set_up, hierarchy = timed(build, seconds=1.0) if build else (0.0, None)
    preconditioner, seconds = _preconditioner(problem, hierarchy), []
    for load, answer in zip(loads.T, answers.T, strict=True):
        count = _iterations_needed(problem, preconditioner, load, answer, most)
        if count is None:
            return None

        def solve(load=load, count=count):
            x = cg(problem.matrix, problem.projected(load), rtol=0, maxiter=count, M=preconditioner)[0]
            return problem.projected(x)

        seconds.append(timed(solve, seconds=1.0 / loads.shape[1])[0])
    return set_up, float(np.mean(seconds))


def definite_lu(A):
    options = {"SymmetricMode": True}
    return splu(sp.csc_array(A), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve


def cholmod(A, mode):
    return optional("sksparse.cholmod").cholesky(sp.csc_matrix(A), mode=mode)


def lsmr_iterations(M, d, good_enough, most=20_000):
    """The fewest LSMR iterations, to within 3%, whose x is `good_enough`. None if `most` are too few."""

    def reaches(count):
        return good_enough(lsmr_for(M, d, count))

    low, high = 0, 8
    while not reaches(high):
        if high >= most:
            return None
        low, high = high, min(3 * high, most)
    while high - low > max(1, 0.03 * high):
        middle = (low + high) // 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return high


def lsmr_for(M, d, count):
    return lsmr(M, d, atol=0, btol=0, conlim=0, maxiter=count)[0]
