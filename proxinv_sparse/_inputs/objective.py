"""Check the weights and the penalty of a least-squares problem: by themselves, and then against M."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra.operator import Operator
from . import arrays, matrices, operators
from .matrices import Scaled

# Beyond this ratio the square of a lightly weighted datum would underflow beside a heavy one.
_WIDEST_WEIGHTS = 1e180


def checked_weights(name: str, given: Any) -> ndarray:
    if matrices.is_operator(given) or len(getattr(given, "shape", ())) > 1:
        raise ValueError(
            f"{name} must be a vector, with an entry for each row. Correlated data must be whitened first"
        )
    weights = arrays.dense(name, given)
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


def roots_of(weights: ndarray, shape: tuple[int, int]) -> ndarray:
    if weights.size != shape[0]:
        raise ValueError(
            f"weights has shape {weights.shape}, but M has shape {shape}: "
            f"weights must have shape ({shape[0]},)"
        )
    return np.sqrt(weights)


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
