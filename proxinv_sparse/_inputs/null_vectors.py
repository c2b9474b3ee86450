"""Check the caller's null space, so that it is either honoured or refused."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra import blocks
from .._algebra.matrix import Matrix, as_matrix, without_zeros
from .._algebra.operator import Operator
from .._rank.basis import OrthonormalBasis
from . import arrays
from .vocabulary import Settings

# A supplied null vector may have single precision: it is refined and tested again before use.
_PLAUSIBLY_NULL = 1e-6
# A null vector that reaches no farther than this outside the others repeats them.
_REPEATED = 1e-4
# Sparse null vectors may miss by this many roundings. Otherwise they are refined, if they fit as dense ones.
_ROUNDINGS, _MOST_DENSE_ENTRIES = 10, 2e7


@dataclass(frozen=True)
class NullVectors:
    rcond: float | None  #: the caller's, or else the cut that honouring the vectors takes
    dense: ndarray | None = None  #: of unit length
    declared: ndarray | None = None  #: the same, orthonormal, unless they are mere candidates
    sparse: Matrix | None = None


def checked(
    settings: Settings, operator: Operator, precision: float | None, updated: bool, stored: bool
) -> NullVectors:
    """A matrix that was `updated`, perhaps before it was `stored`, may have lost them, which is no error."""
    given, rcond = settings.null_space, settings.rcond
    is_zero = operator.by_rows is not None and not operator.space.anywhere(operator.by_rows.csr.nnz > 0)
    if sp.issparse(given):
        vectors = _sparse_vectors(given, operator)
        if is_zero:
            return NullVectors(rcond)
        samples = vectors.apply(vectors.random(2, "null_space"))  # the solver tests each one that it uses
        misfit = blocks.norm(operator.apply(samples / blocks.norms(samples))) / operator.norm
        if misfit * operator.norm <= _ROUNDINGS * operator.rounding:
            return NullVectors(rcond, sparse=vectors)
        if precision and misfit <= _ROUNDINGS * precision:
            return NullVectors(max(rcond or 0.0, _ROUNDINGS * misfit))
        if math.prod(vectors.shape) > _MOST_DENSE_ENTRIES:
            if updated or stored:
                return NullVectors(rcond)
            raise ValueError(f"null_space is wrong: ‖M v‖ is {misfit:.0e} of ‖M‖‖v‖ for some v in its span")
        given = vectors.csr.toarray()
    dense = unit_vectors("null_space", given, operator)
    if dense is None or is_zero:
        return NullVectors(rcond, dense)
    try:
        _require_null(dense, operator, rcond, precision)
    except ValueError:
        if updated or stored:
            return NullVectors(rcond, dense)
        raise
    # New values may hold a body by a spring that is far softer than the vectors are precise.
    declared = (
        None
        if updated and not precision
        else OrthonormalBasis.empty(operator).new_directions(dense, _REPEATED)
    )
    return NullVectors(rcond, dense, declared)


def unit_vectors(name: str, given: ndarray | None, operator: Operator) -> ndarray | None:
    """Columns of length 1 in the operator's field, or None if there are none."""
    columns = None if given is None else arrays.vectors(name, given, operator.held_shape)
    if columns is None or 0 in (operator.shape[1], columns.shape[1]):
        return None
    columns = np.ascontiguousarray(columns, np.result_type(columns, operator.dtype))
    if not operator.space.peaks(columns).all():
        raise ValueError(f"{name} has a column of zeros")
    columns = columns / operator.space.norms(columns)
    if columns.dtype != operator.dtype:
        # Turned so that the real part is the larger, an imaginary part is either a new direction or rounding.
        turned = columns * np.exp(-0.5j * np.angle((columns**2).sum(axis=0)))
        further = turned.imag[:, np.linalg.norm(turned.imag, axis=0) > 1e-3]
        columns = np.ascontiguousarray(np.hstack([turned.real, further]))
        columns /= blocks.norms(columns)
    return columns


def _require_null(vectors: ndarray, operator: Operator, rcond: float | None, precision: float | None) -> None:
    image, space = operator.apply(vectors), operator.space
    if operator.by_rows is not None and rcond is None:  # a penalty row must not make all the others look null
        misfits = space.norms(image / without_zeros(operator.row_sizes, space)[:, None])
    else:
        misfits = space.norms(image) / operator.norm
    allowed = max(
        _PLAUSIBLY_NULL, 2 * (rcond or 0.0), 10 * (precision or 0.0), 100 * operator.rounding / operator.norm
    )
    if (wrong := np.flatnonzero(misfits > allowed)).size:
        raise ValueError(
            f"null_space is wrong: M does not vanish on its column {wrong[0]} "
            f"(‖M v‖ is {misfits[wrong[0]]:.0e} of ‖M‖‖v‖). "
            "Vectors that are only nearly null belong in near_null_space"
        )


def _sparse_vectors(given: sp.csr_array, operator: Operator) -> Matrix:
    """Columns with their largest entry 1, in the operator's field. Empty ones are left out."""
    arrays.vectors("null_space", given, operator.shape)
    if given.dtype.kind == "c" and operator.dtype.kind != "c":
        given = sp.hstack([given.real, given.imag], format="csr")
    peaks = abs(given).max(axis=0).toarray().ravel()
    if not peaks.any():
        raise ValueError("null_space has only columns of zeros")
    return as_matrix((given[:, peaks > 0] @ sp.diags_array(1 / peaks[peaks > 0])).astype(operator.dtype))
