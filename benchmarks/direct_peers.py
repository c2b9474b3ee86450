"""Sparse factors by other libraries. Each function makes one, and returns what solves with it."""

import copy
import weakref
from functools import partial

import numpy as np
import scipy.sparse as sp

from . import peers
from .measure import duration

#: For a positive definite matrix, as the tables head them.
FACTORS = ("`splu`", "CHOLMOD", "PARDISO")
# PARDISO's kinds of matrix, and its settings by their numbers: ours, nested dissection on all threads, and no
# refinement unless a pivot was perturbed.
_DEFINITE, _SYMMETRIC, _GENERAL = 2, -2, 11
_LEAN = {1: 1, 2: 3, 8: 0, 10: 8}
_SOLVE_ONLY = 33


def has_pardiso(A):
    """pypardiso takes no complex matrix."""
    return A.dtype.kind != "c" and peers.optional("pypardiso") is not None


def _fresh_solver(kind):
    """A copy of its shared one, since the constructor spends 0.2 s on looking for MKL."""
    solver = copy.copy(peers.optional("pypardiso").ps)
    solver.pt, solver.iparm, solver.mtype = np.zeros_like(solver.pt), np.zeros_like(solver.iparm), kind
    return solver


def pardiso(A, definite=False, general=False):
    """Its defaults, which pivot and refine, serve all but a definite matrix. `general` ignores symmetry."""
    A = sp.csr_array(A)
    kind = _DEFINITE if definite else _GENERAL if general or (A != A.T).nnz else _SYMMETRIC
    if kind != _GENERAL:  # it takes the upper triangle, with every diagonal entry stored
        upper, places = sp.triu(A, format="coo"), np.arange(A.shape[0])
        coordinates = [np.append(part, places) for part in upper.coords]
        A = sp.csr_array((np.append(upper.data, 0.0 * places), coordinates), A.shape)
    solver = _fresh_solver(kind)
    for number, value in _LEAN.items() if definite else ():
        solver.set_iparm(number, value)
    solver.factorize(A)
    solver.set_phase(_SOLVE_ONLY)

    def solve(B):
        """Its public `solve` would first compare the whole matrix with the one that it factored."""
        return solver._call_pardiso(A, np.asfortranarray(B))

    weakref.finalize(solve, solver.free_memory, everything=True)
    return solve


def definite_factors(A):
    """Those that are installed, by name."""
    factors = {"`splu`": partial(peers.definite_lu, A)}
    if peers.optional("sksparse"):
        factors["CHOLMOD"] = partial(peers.cholmod, A, "auto")
    if has_pardiso(A):
        factors["PARDISO"] = partial(pardiso, A, definite=True)
    return factors


def against(ours, seconds, names):
    """The cells for each named peer, for the fastest of them, and for our time over that one's."""
    best = min((name for name in names if seconds.get(name)), key=seconds.get, default=None)
    verdict = [best.removeprefix("Best "), f"{ours / seconds[best]:.2f}"] if best else ["none", "–"]
    return [*(duration(seconds.get(name)) for name in names), *verdict]


def headings(names):
    return [*names, "Fastest peer", "Ours / fastest"]
