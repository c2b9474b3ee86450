"""Number the nodes of a scrambled mesh so that neighbours are near each other.

Ranges of rows are then coupled to few others, so threads can sweep them, and the sweeps stay in cache.
"""

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.sparse.csgraph import breadth_first_order

from ..._kernels.sharing import PART
from .nodes import sample_of

# With fewer entries, a matrix fits in cache and gives threads little to do.
_LARGE = 8 * PART
# The rows are cut into `_RANGES` ranges. They are scrambled if a typical range is coupled to over `_FEW`.
_RANGES, _FEW = 128, 32
_SAMPLED_RANGES, _SAMPLED_ENTRIES = 9, 1024


def in_local_order(A: sp.csr_array, members: ndarray | None) -> ndarray | None:
    """`members`, with its rows in breadth-first order if they are scrambled. None stands for scalar nodes."""
    if A.nnz < _LARGE or not _is_scrambled(A):
        return members
    size = A.shape[0]
    # The longest row is likely in the mesh's main part. What the walk does not reach comes last.
    pattern = sp.csr_array((np.ones(A.nnz), A.indices, A.indptr), A.shape) if A.dtype.kind == "c" else A
    order = breadth_first_order(pattern, int(np.diff(A.indptr).argmax()), return_predecessors=False)
    places = np.arange(size, 2 * size)
    places[order] = np.arange(order.size)
    members = np.arange(size)[:, None] if members is None else members
    return members[np.argsort(places[members[:, 0]])]


def _is_scrambled(A: sp.csr_array) -> bool:
    size, counts = A.shape[0], []
    for first in sample_of(size - size // _RANGES)[:_SAMPLED_RANGES]:
        read = A.indices[A.indptr[first] : A.indptr[first + size // _RANGES]]
        counts.append(np.unique(read[:: read.size // _SAMPLED_ENTRIES + 1] // (size // _RANGES + 1)).size)
    return bool(np.median(counts) > _FEW)
