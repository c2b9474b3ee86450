"""Parts of the pseudo-inverse, from as few solves as will give them."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from ..._algebra.status import Status
from ..._forms.scaled import Solved
from ..._forms.statistics import Quantity
from ..._inputs import arrays
from ..._inputs.vocabulary import Settings
from ..._runtime.sizes import require_memory
from ..result import Result
from ..solved import gathered
from ..view import View
from .selection import selected

# Sorting the wanted entries by column takes three arrays of indices.
_INDEX_BYTES = 24
# The most entries of a root of the covariance that are held at once.
_MOST_ROOT_ENTRIES = 2**25


def columns(P: View, picked: ndarray) -> Result:
    require_memory((P.shape[0], picked.size), P.column_dtype)
    return P.unit_job(picked).result(bar_unasked=True)


def whole(P: View) -> Result:
    require_memory(P.shape, P.column_dtype)
    P = P.within(P.settings.max_time)
    if P.shape[0] < P.shape[1] and _has_rows(P):
        result = _of_rows(columns(P.T, np.arange(P.shape[0])))
        if _rows_suffice(P, result):
            return replace(result, x=result.x.T)
    return columns(P, np.arange(P.shape[1]))


def diagonal(P: View) -> Result:
    places = np.arange(min(P.shape))
    return _from_columns(P.within(P.settings.max_time), places, places)


def entries(P: View, given_rows: Any, given_cols: Any) -> Result:
    rows, cols = (
        arrays.indices("rows", given_rows, P.shape[0]),
        arrays.indices("cols", given_cols, P.shape[1]),
    )
    # As in NumPy, a slice has an axis to itself.
    if isinstance(given_rows, slice):
        rows = rows.reshape(-1, *[1] * cols.ndim)
    elif isinstance(given_cols, slice):
        rows = rows[..., None]
    try:
        shape = np.broadcast_shapes(rows.shape, cols.shape)
    except ValueError:
        raise arrays.OutOfRange(
            f"rows has shape {rows.shape} and cols has shape {cols.shape}, so they do not pair up. "
            "For a submatrix, use P.entries(*np.ix_(rows, cols))"
        ) from None
    require_memory(shape, P.column_dtype, _INDEX_BYTES)
    P, by_rows = P.within(P.settings.max_time), np.unique(rows).size < np.unique(cols).size
    rows, cols = np.broadcast_to(rows, shape).ravel(), np.broadcast_to(cols, shape).ravel()
    result = _from_rows(P, rows, cols) if by_rows else _from_columns(P, rows, cols)
    return replace(result, x=result.x.reshape(shape)[()])


def _has_rows(P: View) -> bool:
    """Whether solves with the transpose give the rows. Starts, targets and early stops have one side."""
    settings = P.chosen or P.problem.settings
    has_adjoint = P.problem.scaled.operator.has_adjoint
    return has_adjoint and not (settings.has_vectors or stops_early(settings) or settings.chooses_damp)


def _rows_suffice(P: View, result: Result) -> bool:
    """Uneven weights can cost the adjoint more digits than the columns lose."""
    return not (P.problem.is_weighted and result.status is Status.PRECISION_LIMIT)


def _from_rows(P: View, rows: ndarray, cols: ndarray) -> Result:
    if P.quantity is Quantity.COVARIANCE:  # it is Hermitian
        result = _from_columns(P, cols, rows)
        return replace(result, x=result.x.conj())
    if _has_rows(P) and _rows_suffice(P, result := _from_columns(P.T, cols, rows)):
        return _of_rows(result)
    return _from_columns(P, rows, cols)


def stops_early(settings: Settings) -> bool:
    """Whether the answer is an iterate on the way, and not the limit."""
    return not (settings.noise is None and settings.gtol is None and settings.xtol is None)


def _of_rows(result: Result) -> Result:
    return replace(result, message=f"{result.message} The solves were for rows, as columns of P.T.")


def _from_columns(P: View, rows: ndarray, cols: ndarray) -> Result:
    """The entries at these pairs, each within rtol times the norm of its column."""
    P.require_meaning(P.settings)
    values, estimates = selected(P, rows, cols, int(np.count_nonzero(np.bincount(cols))))
    left = np.isinf(estimates)
    result = _by_solves(P, rows[left], cols[left])
    values[left] = result.x
    return replace(result, x=values)


def _by_solves(P: View, rows: ndarray, cols: ndarray) -> Result:
    """Each column is solved for once, and dropped when it has been read."""
    if P.quantity is Quantity.COVARIANCE and np.array_equal(rows, cols):
        P, rows = replace(P, quantity=Quantity.VARIANCES), np.zeros_like(rows)
    elif P.quantity is Quantity.COVARIANCE and _root_pays(P, picked := np.union1d(rows, cols), cols):
        return _by_root(P, picked, rows, cols)
    needed, counts = np.unique(cols, return_counts=True)
    order, starts = np.argsort(cols), np.concatenate([[0], np.cumsum(counts)])
    values, parts = np.empty(cols.size, P.column_dtype), []
    for span, part in P.unit_job(needed).blocks(P.settings.progress):
        places = order[starts[span.start] : starts[span.stop]]
        values[places] = part.X[rows[places], np.searchsorted(needed[span], cols[places])]
        parts.append(without_values(part))
    return replace(gathered(np.empty((0, needed.size)), parts, P.settings.inner), x=values)


def _root_pays(P: View, picked: ndarray, cols: ndarray) -> bool:
    """A column of the root takes one solve, and one of the covariance two."""
    problem = P.problem
    fits = picked.size * max(*problem.shape, picked.size) <= _MOST_ROOT_ENTRIES
    return fits and picked.size <= 2 * np.unique(cols).size and not (problem.is_zero or problem.constraints)


def _by_root(P: View, picked: ndarray, rows: ndarray, cols: ndarray) -> Result:
    """Covariances as inner products. Each is within rtol times the root of its two variances."""
    job = replace(P, quantity=Quantity.ROOT).unit_job(picked, rtol=P.settings.rtol / 3)
    parts = [replace(part, estimate=3 * part.estimate) for _, part in job.blocks(P.settings.progress)]
    reached = [part.X for part in parts if len(part.X) == len(parts[0].X)]
    root, products = np.hstack(reached), np.zeros((picked.size, picked.size), P.column_dtype)
    products[: root.shape[1], : root.shape[1]] = root.conj().T @ root
    values = products[np.searchsorted(picked, rows), np.searchsorted(picked, cols)]
    return replace(gathered(np.empty((0, picked.size)), parts, P.settings.inner), x=values)


def without_values(part: Solved) -> Solved:
    return replace(part, X=part.X[:0].copy())
