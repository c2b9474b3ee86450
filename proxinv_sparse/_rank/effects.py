"""Guess the null vectors of a design matrix or a network, whose rows each join a few columns.

A constant may pass along a network's component, or from the workers of one labour market to its firms. Dense
indicators, such as those of years, join all markets, and so are set apart.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra.matrix import Matrix
from .._kernels import walks

# A dense column has this many times the mean length, and an entry in this share of the rows.
_TIMES_THE_MEAN, _SHARE_OF_ROWS, _MOST_DENSE = 20, 0.005, 500
_DEPENDENT = 1e-12


class Effects(NamedTuple):
    labels: ndarray  #: each column's set
    signs: ndarray  #: a guess on each set. The dense columns make a set with zeros
    across: ndarray  #: guesses that involve the dense columns


def guessed_effects(tall: Matrix) -> Effects:
    (height, width), dense = tall.shape, _dense_indicators(tall)
    labels, signs, queue = np.full(width, -1, np.int32), np.zeros(width), np.empty(width, np.int64)
    labels[dense] = -2
    walks.signed_components(tall.rows, tall.adjoint.rows, labels, signs, queue, np.zeros(height, bool))
    labels[dense] = labels.max() + 1
    return Effects(
        labels, signs, _traps(tall, dense, signs) if dense.size else np.empty((width, 0), tall.dtype)
    )


def dense_columns(tall: Matrix) -> ndarray:
    least = max(_TIMES_THE_MEAN * tall.csr.nnz / tall.shape[1], _SHARE_OF_ROWS * tall.shape[0])
    return np.flatnonzero(np.diff(tall.adjoint.csr.indptr) > least)[:_MOST_DENSE]


def _dense_indicators(tall: Matrix) -> ndarray:
    columns, long = tall.adjoint.csr, dense_columns(tall)
    entries = (columns.data[columns.indptr[j] : columns.indptr[j + 1]] for j in long)
    return long[[bool((values == values[0]).all()) for values in entries]]


def _traps(tall: Matrix, dense: ndarray, signs: ndarray) -> ndarray:
    """The indicators of each factor sum to the same column of ones."""
    first = sp.csc_array((signs > 0)[:, None].astype(tall.dtype))
    parts = sp.hstack([sp.eye_array(signs.size, format="csc")[:, dense], first], format="csc")
    images = parts.T @ tall.adjoint.csr
    gram = (images @ images.conj().T).toarray()
    scales = np.maximum(gram.diagonal().real, 1e-300) ** -0.5
    sizes, mixes = np.linalg.eigh(scales[:, None] * gram * scales)
    return np.ascontiguousarray(parts @ (scales[:, None] * mixes[:, sizes < _DEPENDENT]))
