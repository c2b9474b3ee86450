"""A folder of matrices, each against the fastest SciPy route that gets it right."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import proxinv_sparse as px

from . import peers, plots
from .direct_peers import has_pardiso, pardiso
from .measure import ROOT, RTOL, attempt, duration, geometric_mean, outcome, shown, table, timed

# Operations in a dense SVD above which it is timed only if nothing else is right, and above which never.
_AFFORDABLE_SVD, _HOPELESS_SVD = 1e10, 3e11
_CAP = 60
_OTHERS = ("PARDISO", "SuiteSparseQR")
_GROUPS = {False: "Rectangular or singular", True: "Square and nonsingular"}


@dataclass(frozen=True)
class Case:
    name: str
    M: sp.csr_array
    d: np.ndarray
    answer: np.ndarray
    tolerance: float  #: RTOL, unless the answer itself is less certain
    nonsingular: bool

    def is_right(self, x):
        return x is not None and np.linalg.norm(x - self.answer) <= self.tolerance * np.linalg.norm(
            self.answer
        )


def case_of(path):
    """With the reference in NAME.npz if there is one, and otherwise by a dense SVD. None if it is no case."""
    name, M = path.name.split(".")[0], px.read_matrix(path)
    if min(M.shape) == 1:
        return None
    M, square = M.astype(np.result_type(M.dtype, float)), M.shape[0] == M.shape[1]
    if (stored := path.with_name(f"{name}.npz")).exists():
        reference = np.load(stored)
        if reference["kind"] == "no clear rank":
            return None
        d, answer, uncertainty = reference["d"], reference["answers"][0], reference["floors"][0]
        full_rank = reference["rank"] == min(M.shape)
    else:
        d = np.random.default_rng(0).standard_normal(M.shape[0])
        answer, _, rank, values = scipy.linalg.lstsq(M.toarray(), d, cond=1e-14)
        uncertainty, full_rank = 1e-15 * values[0] / values[rank - 1], rank == min(M.shape)
    return Case(name, M, d, answer, max(RTOL, 10 * uncertainty), bool(square and full_rank))


def seconds_if_right(case, action):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            seconds, x = timed(action, seconds=0.3, most=15)
        except RuntimeError:  # SuperLU, on some singular matrices
            return None
        return seconds if case.is_right(x) else None


def scipy_routes(case):
    """Seconds by name, for those that are right."""
    M, d, (height, width) = case.M, case.d, case.M.shape
    seconds = {}
    if height == width:
        seconds["`spsolve`"] = seconds_if_right(case, partial(spsolve, M.tocsc(), d))
    if case.nonsingular and seconds["`spsolve`"]:
        return seconds
    if count := peers.lsmr_iterations(M, d, case.is_right):
        seconds["`lsmr`"] = seconds_if_right(case, partial(peers.lsmr_for, M, d, count))
    if height * width * min(M.shape) <= (_AFFORDABLE_SVD if any(seconds.values()) else _HOPELESS_SVD):
        seconds["`pinv`"] = seconds_if_right(case, lambda: scipy.linalg.pinv(M.toarray(), rtol=1e-14) @ d)
    return {name: time for name, time in seconds.items() if time}


def other_libraries(case):
    """Seconds by name, for those that are installed and take the matrix. None for a wrong answer."""
    M, d, seconds = case.M, case.d, {}
    if case.nonsingular and has_pardiso(M):
        seconds["PARDISO"] = seconds_if_right(case, lambda: pardiso(M)(d))
        # Its symmetric mode can fail on a saddle point that its general one solves.
        seconds["PARDISO"] = seconds["PARDISO"] or seconds_if_right(case, lambda: pardiso(M, general=True)(d))
    if (sparseqr := peers.optional("sparseqr")) and M.dtype.kind != "c":
        seconds["SuiteSparseQR"] = seconds_if_right(case, partial(sparseqr.solve, M.tocoo(), d))
    return seconds


def run(plan):
    paths = sorted((plan.matrices or ROOT / "data").rglob("*.mtx*"), key=lambda path: path.name)
    cases, rows, times, by_scipy = list(filter(None, map(case_of, paths))), [], {}, []
    for case in cases:
        solve = partial(attempt, case.M, case.d, rtol=case.tolerance, max_time=_CAP)
        ours, result = timed(solve, seconds=0.5, most=15)
        if result.converged and not case.is_right(result.x):
            raise ArithmeticError(f"the answer for {case.name} is wrong")
        routes = scipy_routes(case)
        row = [
            case.name,
            "×".join(map(str, case.M.shape)),
            f"{outcome(ours, result, 0.0)} ({result.inner})",
            "none",
            "–",
        ]
        if routes and result.converged:
            best = min(routes, key=routes.get)
            row[3:] = f"{duration(routes[best])} ({best})", f"{ours / routes[best]:.2g}"
            if best == "`spsolve`" or not case.nonsingular:
                times.setdefault(_GROUPS[case.nonsingular], []).append((routes[best], ours))
        rows.append(shown(row))
        by_scipy.append(routes)
    # These come last, since their threads spin on after a call and would slow down whatever came next.
    for case, row, routes in zip(cases, rows, by_scipy, strict=True):
        others = other_libraries(case)
        row += [duration(others.get(name)) if others.get(name, True) else "wrong" for name in _OTHERS]
        right = routes | {name: seconds for name, seconds in others.items() if seconds}
        row.append(min(right, key=right.get, default="none"))
    plots.times_against_peers(times, plan.pictures / "matrices.png")
    summary = []
    for name, pairs in times.items():
        theirs, ours = np.transpose(pairs)
        mean, total = geometric_mean(ours / theirs), ours.sum() / theirs.sum()
        summary.append([name, len(pairs), f"{mean:.2f}", f"{total:.2f}"])
    return "\n\n".join(
        [
            table(["Matrices", "Count", "Ours / peer, geometric mean", "Ratio of total times"], summary),
            "![Our time against the peer's, for each matrix](matrices.png)",
            "<details><summary>Each matrix</summary>",
            table(["Matrix", "Shape", "Ours", "SciPy", "Ours / SciPy", *_OTHERS, "Fastest peer"], rows),
            "</details>",
        ]
    )
