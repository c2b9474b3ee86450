"""The normal matrix, to build a preconditioner of least squares from."""

import numpy as np
import scipy.sparse as sp

from .._algebra.matrix import Matrix, as_matrix

# The products of pairs that may be formed: a fixed allowance, and so many for each entry of M.
_FREE_PRODUCTS, _PRODUCTS_PER_ENTRY = 1e6, 30
# A row is dense if it is longer than both this and so many times the mean.
_LONG_ROW, _TIMES_THE_MEAN = 200, 20


def longest_kept_row(tall: Matrix) -> float:
    lengths = np.sort(np.diff(tall.csr.indptr)).astype(float)
    affordable = lengths[np.cumsum(lengths**2) <= _FREE_PRODUCTS + _PRODUCTS_PER_ENTRY * tall.csr.nnz]
    return min(affordable.max(initial=0), max(_LONG_ROW, _TIMES_THE_MEAN * lengths.mean()))


def normal_matrix(tall: Matrix) -> Matrix:
    """MᴴM, but that a row long enough to fill it adds only to the diagonal."""
    csr = tall.csr
    short = np.diff(csr.indptr) <= longest_kept_row(tall)
    if short.all():
        return as_matrix(tall.adjoint.csr @ csr)
    squares, rest = (abs(csr[~short]) ** 2).sum(axis=0), csr[short]
    return as_matrix(rest.conj().T @ rest + sp.diags_array(squares))
