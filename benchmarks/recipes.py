"""SciPy and PyAMG recipes for each kind of matrix, and the time they take to a true error of RTOL.

A recipe takes a `Case`, uses its consistent data and null space, and passes every iterate to `watch`.
"""

import multiprocessing
import warnings
from bisect import bisect_left
from contextlib import suppress
from functools import partial
from time import perf_counter

import numpy as np
import pyamg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, bicgstab, cg, minres, qmr, spilu

from . import peers
from .kinds.case import extended
from .measure import RTOL
from .problems import canonical

_ENDLESS = {"rtol": 1e-100, "maxiter": 10**8}
# Of the diagonal. It keeps a singular matrix's pivots off zero.
_SHIFT = 1e-14
_REFINEMENTS = 10
# A recipe's time is read to within this share.
_RESOLUTION = 0.03


def _jacobi(A):
    return sp.diags_array(1 / A.diagonal())


def _diagonal(A):
    """With that of the Schur complement where a saddle point has none."""
    diagonal = A.diagonal()
    if (dual := diagonal == 0).any():
        diagonal[dual] = -(A[dual][:, ~dual].power(2) @ (1 / diagonal[~dual]))
    return diagonal


def shifted(A, share=_SHIFT):
    return canonical(A + sp.diags_array(share * _diagonal(A)))


def _classical(A):
    # PyAMG's kernels compare entries with fixed thresholds, so it gets a matrix of size 1.
    size = abs(A.diagonal()).max()
    return pyamg.ruge_stuben_solver(
        shifted(A / size), max_coarse=100, coarse_solver="splu"
    ).aspreconditioner()


def _air(A):
    return pyamg.air_solver(canonical(A / abs(A.diagonal()).max())).aspreconditioner()


def _incomplete_lu(A):
    factor = spilu(A.tocsc(), drop_tol=0.03, fill_factor=2, permc_spec="NATURAL", diag_pivot_thresh=0)
    return LinearOperator(A.shape, factor.solve, dtype=A.dtype)


def _unit(b):
    """SciPy's tests for a breakdown are absolute."""
    return b / np.linalg.norm(b), np.linalg.norm(b)


def _krylov(method, preconditioner, case, watch):
    b, size = _unit(case.consistent)
    method(case.M, b, M=preconditioner(case.M), callback=lambda x: watch(x, size), **_ENDLESS)


def _scaled_qmr(case, watch):
    scales = sp.diags_array(abs(case.M.diagonal()) ** -0.5)
    b, size = _unit(scales @ case.consistent)
    qmr(scales @ case.M @ scales, b, callback=partial(watch, scale=size * scales.diagonal()), **_ENDLESS)


def _block_minres(case, watch, multigrid=None):
    """Scaled to a unit diagonal in the first block and in the Schur complement. One may get `multigrid`."""
    diagonal, split = abs(_diagonal(case.M)), np.count_nonzero(case.M.diagonal())
    scales = sp.diags_array(diagonal**-0.5)
    K, (b, size), inverse = scales @ case.M @ scales, _unit(scales @ case.consistent), None
    if multigrid:
        rows, B = slice(split) if multigrid == "first" else slice(split, None), case.M[split:, :split]
        block = case.M[rows, rows] if multigrid == "first" else B @ sp.diags_array(1 / diagonal[:split]) @ B.T
        cycle, roots = _classical(block), np.sqrt(diagonal[rows] / diagonal[rows].max())

        def apply(r):
            z = r.copy()
            z[rows] = roots * (cycle @ (roots * r[rows]))
            return z

        inverse = LinearOperator(K.shape, apply, dtype=float)
    minres(K, b, M=inverse, callback=partial(watch, scale=size * scales.diagonal()), **_ENDLESS)


def _times_volumes(case, watch):
    volumes = case.left_null.columns.toarray().ravel()
    A = sp.diags_array(volumes) @ case.M
    cg(A, volumes * case.consistent, M=_projecting(case, _classical(A)), callback=watch, **_ENDLESS)


def _projecting(case, cycle):
    Q = np.linalg.qr(case.null.columns.toarray())[0]

    def apply(r):
        z = cycle @ (r - Q @ (Q.T @ r))
        return z - Q @ (Q.T @ z)

    return LinearOperator(cycle.shape, apply, dtype=float)


def _rigid_aggregation(case, watch):
    blocks, modes = (case.M / case.M.diagonal().max()).tobsr((3, 3)), case.null.columns.toarray()
    options = {"max_coarse": 30, "improve_candidates": None, "coarse_solver": ("pinv", {"rtol": 1e-12})}
    cycle = pyamg.smoothed_aggregation_solver(blocks, modes, **options).aspreconditioner()
    cg(case.M, case.consistent, M=_projecting(case, cycle), callback=watch, **_ENDLESS)


def _normal_cg(case, watch):
    A = canonical(case.M.T @ case.M)
    cg(A, case.M.T @ case.consistent, M=_jacobi(A), callback=watch, **_ENDLESS)


def _refined_factor(case, watch):
    M, tall = case.M, case.M.shape[0] > case.M.shape[1]
    solve, x = peers.definite_lu(shifted(M.T @ M if tall else M)), np.zeros(M.shape[1])
    precise = extended(M)  # or refinement would stall at the condition number times the rounding
    for _ in range(_REFINEMENTS):
        residual = (case.consistent - precise @ x).astype(float)
        x = case.least_norm(x + solve(M.T @ residual if tall else case.balanced(residual)))
        watch(x)


_MINRES = {"`minres`, diagonal": _block_minres}
_BICGSTAB = {"`bicgstab`, diagonal": partial(_krylov, bicgstab, _jacobi)}
_ILU = {"`bicgstab`, `spilu`": partial(_krylov, bicgstab, _incomplete_lu)}
_CG = {"`cg`, diagonal": partial(_krylov, cg, _jacobi)}
_QMR = {"`qmr`, diagonal": _scaled_qmr}
RECIPES = {
    "Stokes": _MINRES | {"`minres`, Ruge-Stüben": partial(_block_minres, multigrid="first")},
    "Mixed Darcy": {"`minres`, Ruge-Stüben": partial(_block_minres, multigrid="Schur")} | _MINRES,
    "Redundant KKT": _MINRES,
    "Magnetostatics": _CG,
    "Eddy currents": _QMR | _BICGSTAB,
    "Convection": _ILU | {"`bicgstab`, AIR": partial(_krylov, bicgstab, _air)},
    "Helmholtz": _QMR | _BICGSTAB,
    "Finite volumes": {"`cg` times the volumes, Ruge-Stüben": _times_volumes} | _BICGSTAB,
    "Markov generator": _BICGSTAB | _ILU,
    "Slender free bar": {"`cg`, aggregation": _rigid_aggregation, "`splu`": _refined_factor},
    "Plate": {"`splu`": _refined_factor},
    "Fixed effects": {"`cg` on MᵀM, diagonal": _normal_cg},
    "Survey network": {"`splu` of MᵀM": _refined_factor},
}


class _Reached(Exception):
    pass


class _Stopwatch:
    """It stands still while an iterate is judged. Where that is dear, iterates are kept and judged later."""

    def __init__(self, case):
        self.case, self.kept, self.start = case, [], perf_counter()
        self.keep_at = self.judge_at = 0.0

    def watch(self, x, scale=1.0):
        paused = perf_counter()
        if (seconds := paused - self.start) < self.keep_at:
            return
        self.kept.append((seconds, scale * x))
        self.keep_at = seconds * (1 + _RESOLUTION)
        if seconds >= self.judge_at:
            if self._is_right(self.kept[-1]):
                raise _Reached
            self.kept.clear()
            self.judge_at = seconds + 2 * (perf_counter() - paused)
        self.start += perf_counter() - paused

    def _is_right(self, kept):
        return self.case.error(self.case.least_norm(kept[1])) <= RTOL

    def seconds(self):
        first = bisect_left(self.kept, True, key=self._is_right)
        return self.kept[first][0] if first < len(self.kept) else None


def _report(recipe, case, pipe):
    warnings.simplefilter("ignore")
    stopwatch = _Stopwatch(case)
    with suppress(_Reached, RuntimeError, ValueError):  # the last two are how SciPy breaks down
        recipe(case, stopwatch.watch)
    pipe.send(stopwatch.seconds())


def seconds_to_rtol(recipe, case, cap):
    """None if it falls short, or `cap` seconds pass. It runs in a child, as nothing else can stop `splu`."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_report, args=(recipe, case, theirs))
    with ours, theirs:
        child.start()
        try:
            return ours.recv() if ours.poll(cap) else None
        finally:
            child.kill()
            child.join()
