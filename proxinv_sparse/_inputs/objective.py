"""Check the weights and the penalty of a least-squares problem: by themselves, and then against M."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra.operator import Operator
from .._algebra.status import NotSemidefinite
from .._forms.roots import Roots
from . import arrays, matrices, operators
from .matrices import Scaled

# Beyond this ratio the square of a lightly weighted datum would underflow beside a heavy one.
_WIDEST_WEIGHTS = 1e180
_MOST_SKEW = 1e-6
_NOT_DEFINITE = "weights must be positive definite, but for rows and columns that are all zero"


def checked_weights(name: str, given: Any) -> ndarray | sp.csr_array:
    """A vector, or the matrix of correlated data. A diagonal matrix becomes a vector."""
    if matrices.is_operator(given):
        raise ValueError(f"{name} must be a vector or a matrix, not an operator")
    if not (sp.issparse(given) and given.ndim == 2) and (given := arrays.dense(name, given)).ndim != 2:
        return _checked_vector(name, given)
    W = arrays.compressed(name, given)
    if W.shape[0] != W.shape[1]:
        raise ValueError(f"{name} must be a vector or a square matrix, but has shape {W.shape}")
    diagonal = W.diagonal().real
    if (diagonal < 0).any() or np.diff(W.indptr)[diagonal == 0].any():
        raise ValueError(_NOT_DEFINITE)
    _checked_vector(name, diagonal)
    # The inverse of a covariance is Hermitian only to its rounding, and rᴴW r has no use for the rest.
    skew, roots = sp.coo_array(W - W.conj().T), np.sqrt(diagonal)
    if (abs(skew.data) > _MOST_SKEW * roots[skew.row] * roots[skew.col]).any():
        raise ValueError(f"{name} must be Hermitian. If it holds one triangle, add the other")
    if W.nnz == np.count_nonzero(diagonal):
        return diagonal
    return arrays.compressed(name, W / 2 + W.conj().T / 2) if skew.nnz else W


def _checked_vector(name: str, weights: ndarray) -> ndarray:
    if weights.ndim != 1 or weights.dtype.kind == "c" or (weights < 0).any():
        raise ValueError(f"{name} must be a vector of real, nonnegative numbers")
    if weights.any() and float(weights.max()) / _WIDEST_WEIGHTS > weights[weights > 0].min():
        raise ValueError(f"{name} that are not zero must lie within a factor of {_WIDEST_WEIGHTS:g}")
    return weights


def checked_penalty(name: str, given: Any) -> Any:
    if matrices.is_operator(given):
        return given
    if not (sp.issparse(given) and given.ndim == 2) and (given := arrays.dense(name, given)).ndim == 1:
        return given
    if given.ndim != 2:
        raise ValueError(f"{name} must be a vector, a matrix or an operator, but has shape {given.shape}")
    return arrays.compressed(name, given)


def roots_of(weights: ndarray | sp.csr_array, operator: Operator) -> Roots:
    if weights.shape[0] != (height := operator.shape[0]):
        raise ValueError(
            f"weights has shape {weights.shape}, but M has shape {operator.shape}: "
            f"weights must have shape {(height,) * weights.ndim}"
        )
    if weights.dtype.kind == "c" and operator.dtype.kind != "c":
        raise TypeError("weights is complex, but M is real; give M a complex type too")
    try:
        return Roots.of(weights)
    except NotSemidefinite:
        raise ValueError(_NOT_DEFINITE) from None


def scaled_penalty(given: Any, operator: Operator) -> Scaled:
    """A vector stands for the diagonal matrix."""
    shape = operators.operator_shape("penalty", given) if matrices.is_operator(given) else given.shape
    if shape[-1] != (size := operator.shape[1]):
        raise ValueError(
            f"penalty has shape {shape}, but M has shape {operator.shape}: "
            f"penalty must have shape ({size},) or (k, {size})"
        )
    penalty = matrices.scaled("penalty", sp.diags_array(given) if len(shape) == 1 else given)
    if penalty.is_zero and size:
        raise ValueError("penalty is zero")
    if penalty.operator.dtype.kind == "c" and operator.dtype.kind != "c":
        raise TypeError("penalty is complex, but M is real; give M a complex type too")
    return penalty
