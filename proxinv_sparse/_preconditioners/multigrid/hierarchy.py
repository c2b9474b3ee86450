"""Build a multigrid hierarchy by smoothed aggregation.

The level loop is ours because PyAMG's drivers draw from NumPy's global generator, keep what only their
own cycle needs, invert densely whatever they fail to coarsen, and spend most of their time in products.
"""

from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy import ndarray

from ..._algebra.matrix import as_matrix
from ..._krylov.systems import NotSemidefinite
from ..._runtime.budget import Budget
from .aggregation import aggregation_prolongation, nodes_of
from .galerkin import Grouped, galerkin_product
from .vcycle import Hierarchy, Level

# A larger eigenproblem would wake the threads of BLAS: see `blocks`.
_COARSEST = 64


def build_hierarchy(A: sp.csr_array, near_null_space: ndarray | None, budget: Budget) -> Hierarchy:
    """A hierarchy for the Hermitian positive definite A, which has sorted rows and is not changed."""
    candidates = np.ones((A.shape[0], 1)) if near_null_space is None else near_null_space
    candidates = np.ascontiguousarray(candidates, dtype=A.dtype)
    levels: list[Level] = []
    members = nodes_of(candidates)
    while A.shape[0] > _COARSEST:
        budget.check()
        diagonal = np.ascontiguousarray(A.diagonal().real)
        if diagonal.min() < 0:
            raise NotSemidefinite
        grouped, candidates = aggregation_prolongation(A, diagonal, candidates, members, budget)
        members = np.arange(len(candidates)).reshape(-1, candidates.shape[1])
        prolongation = grouped.tocsr()
        if prolongation.shape[1] > 0.8 * A.shape[0]:
            # What will not coarsen is weakly coupled, and smoothing alone deals with it.
            prolongation = sp.csr_array((A.shape[0], 1), dtype=A.dtype)
            grouped = Grouped.of(prolongation)
        level = budget.beside(partial(Level.of, A, diagonal, prolongation), A.nnz)
        A = galerkin_product(A, grouped, prolongation, budget)
        levels.append(level())
    return Hierarchy(levels, as_matrix(_dense_inverse(A.toarray())))


def _dense_inverse(A: ndarray) -> ndarray:
    """A Hermitian positive semidefinite inverse that rounding in a nearly singular A cannot blow up."""
    diagonal = A.diagonal().real
    scales = np.divide(1.0, np.sqrt(abs(diagonal)), out=np.zeros(diagonal.size), where=diagonal != 0)
    values, vectors = scipy.linalg.eigh(A * np.outer(scales, scales), driver="ev", check_finite=False)
    if values[0] < -1e-6:
        raise NotSemidefinite
    vectors *= scales[:, None]
    return (vectors / np.maximum(abs(values), 1e-13)) @ vectors.conj().T
