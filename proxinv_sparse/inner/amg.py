"""Build a multigrid hierarchy from PyAMG's coarsening and interpolation.

The level loop is ours because PyAMG's drivers draw from NumPy's global generator, keep what only their
own cycle needs, and invert densely whatever they fail to coarsen.
"""

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .budget import Budget
from .matrix import as_matrix
from .systems import NotSemidefinite
from .vcycle import Hierarchy, Level

_COARSEST = 150


def build_hierarchy(A: sp.csr_array, near_null_space: ndarray | None, budget: Budget) -> Hierarchy:
    """A hierarchy for the Hermitian positive definite A, which has sorted rows and is not changed."""
    classical = near_null_space is None and _suits_classical(A)
    candidates = np.ones((A.shape[0], 1)) if near_null_space is None else near_null_space
    candidates = np.ascontiguousarray(candidates, dtype=A.dtype)
    levels = []
    while A.shape[0] > _COARSEST:
        budget.check()
        if classical:
            prolongation = _classical_prolongation(A)
        else:
            prolongation, candidates = _aggregation_prolongation(A, candidates)
        if prolongation.shape[1] > 0.8 * A.shape[0]:
            # What will not coarsen is weakly coupled, and smoothing alone deals with it.
            prolongation = sp.csr_array((A.shape[0], 1), dtype=A.dtype)
        levels.append(Level.of(A, prolongation))
        A = prolongation.conj(copy=False).T.tocsr() @ (A @ prolongation)
        A.sort_indices()
    return Hierarchy(levels, as_matrix(_dense_inverse(A.toarray())))


def _suits_classical(A: sp.csr_array) -> bool:
    """Ruge-Stüben wins on real matrices with few, mostly negative, couplings to a row."""
    if A.dtype.kind == "c" or A.nnz > 6.5 * A.shape[0]:
        return False
    trace = A.diagonal().sum()
    return bool(A.data[A.data > 0].sum() - trace < 0.1 * trace)


def _classical_prolongation(A: sp.csr_array) -> sp.csr_array:
    from pyamg.classical.interpolate import classical_interpolation
    from pyamg.classical.split import RS
    from pyamg.strength import classical_strength_of_connection

    strength = classical_strength_of_connection(A, theta=0.25, norm="min")
    splitting = RS(strength)
    if not splitting.any():
        return sp.csr_array((A.shape[0], 1))
    prolongation = classical_interpolation(A, strength, splitting)
    np.nan_to_num(prolongation.data, copy=False, posinf=0.0, neginf=0.0)
    return prolongation


def _aggregation_prolongation(A: sp.csr_array, candidates: ndarray) -> tuple[sp.csr_array, ndarray]:
    from pyamg.aggregation import fit_candidates, standard_aggregation

    tentative, coarse_candidates = fit_candidates(standard_aggregation(A)[0], candidates)
    tentative = tentative.tocsr()
    row_sums = abs(A) @ np.ones(A.shape[0])
    correction = A @ tentative
    weights = np.divide(4 / 3, row_sums, out=np.zeros(row_sums.size), where=row_sums > 0)
    correction.data *= np.repeat(weights, np.diff(correction.indptr))
    return tentative - correction, coarse_candidates


def _dense_inverse(A: ndarray) -> ndarray:
    """A Hermitian positive semidefinite inverse that rounding in a nearly singular A cannot blow up."""
    diagonal = A.diagonal().real
    scales = np.divide(1.0, np.sqrt(abs(diagonal)), out=np.zeros(diagonal.size), where=diagonal != 0)
    values, vectors = np.linalg.eigh(A * np.outer(scales, scales))
    if values[0] < -1e-6:
        raise NotSemidefinite
    vectors *= scales[:, None]
    return (vectors / np.maximum(abs(values), 1e-13)) @ vectors.conj().T
