"""Multigrid for curl-curl on edge elements, given the discrete gradient (Reitzinger and Schöberl).

Nodes are aggregated, and the edges between two aggregates become one coarse edge. So coarse gradients are
fine gradients, and no level mistakes one for an error. Gradients are null, and need no smoother of their own.
"""

import numpy as np
import scipy.sparse as sp

from ..._algebra.matrix import as_matrix, without_zeros
from ..._algebra.sparse_blocks import Blocks
from ..._runtime.budget import Budget
from .aggregates import Aggregates
from .aggregation import STALLED
from .coarsest import Coarsest
from .galerkin import galerkin_product
from .vcycle import Hierarchy, Level

# This share of the diagonal is added, which bounds what the cycle makes of rounding in the null space.
_MARGIN = 1e-10
# A piecewise constant correction falls short, so it is enlarged. Below 2, a second visit stays definite.
_OVERCORRECTION = 1.5
# A level is visited twice if it has at most this share of the entries of the one above.
_SECOND_VISIT = 1 / 3
# Aggregates are kept small, since the edges fall in number twice as fast as the nodes.
_WEAK = 0.6


def edge_hierarchy(A: sp.csr_array, gradient: sp.csr_array, budget: Budget) -> Hierarchy:
    """A hierarchy for the Hermitian semidefinite A, whose null space the columns of `gradient` span.

    A row of `gradient` has an entry for each end of its edge that is not on a wall.
    """
    A = as_matrix(A + sp.diags_array(_MARGIN * A.diagonal().real, format="csr")).csr
    gradient, finest, twice = _incidence(gradient), A.nnz, False
    levels: list[Level] = []
    while (coarsest := Coarsest.if_cheap(Blocks.of(A), finest)) is None:
        budget.check()
        P, gradient = _coarse_edges(A, gradient)
        coarse = galerkin_product(Blocks.of(A), Blocks.of(P), budget).tocsr()
        is_cheap = coarse.nnz <= _SECOND_VISIT * A.nnz
        levels.append(Level.of(A, twice).above(P * _OVERCORRECTION**0.5 if is_cheap else P))
        A, twice = coarse, is_cheap
    return Hierarchy(levels, coarsest)


def _incidence(gradient: sp.csr_array) -> sp.csr_array:
    """The gradient without any scaling of its columns, which would hide that constants are null."""
    gradient = sp.csr_array(gradient.real, dtype=float, copy=True)
    gradient.sum_duplicates()
    gradient.eliminate_zeros()
    lengths = np.diff(gradient.indptr)
    if np.any((abs(gradient.sum(axis=1)) > 1e-8 * abs(gradient).sum(axis=1)) & (lengths == 2)):
        gradient.data /= without_zeros(abs(gradient).max(axis=0).toarray())[gradient.indices]
    return gradient


def _coarse_edges(A: sp.csr_array, gradient: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
    """The prolongation P and the coarse gradient G. P G is `gradient` times the aggregates' indicators."""
    weighted = sp.diags_array(A.diagonal().real, format="csr") @ gradient
    aggregates = Aggregates.of(Blocks.of(as_matrix(gradient.T.tocsr() @ weighted).csr), _WEAK)
    labels, count = aggregates.labels, max(aggregates.count, 1)
    nodes = np.flatnonzero(labels >= 0)
    crossings = gradient @ sp.csr_array((np.ones(nodes.size), (nodes, labels[nodes])), (labels.size, count))
    crossings.sort_indices()
    edges = np.flatnonzero(np.diff(crossings.indptr))
    first, last = crossings.indptr[edges], crossings.indptr[edges + 1] - 1
    ends = crossings.indices[first].astype(np.int64) * count + crossings.indices[last]
    _, chosen, coarse_edges = np.unique(ends, return_index=True, return_inverse=True)
    if not 0 < chosen.size <= STALLED * A.shape[0]:
        return sp.csr_array((A.shape[0], 1), dtype=A.dtype), sp.csr_array((1, 1))
    signs = crossings.data[first]
    P = sp.csr_array((signs, (edges, coarse_edges)), (A.shape[0], chosen.size), A.dtype)
    return as_matrix(P).csr, sp.diags_array(1 / signs[chosen], format="csr") @ crossings[edges[chosen]]
