"""An operator's entries, and how far they may be trusted to be the operator."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._runtime.budget import Budget
from ..._runtime.once import Once
from .. import blocks
from ..matrix import Matrix, as_matrix, without_zeros
from ..matrix_free import MatrixFree
from ..power import Map, power_iteration
from ..status import TOO_SLOW, RouteFailed
from . import values
from .glance import Glance, require_room
from .pattern import find_pattern

#: An operator that rounds worse than this, relative to its norm, is not in double precision.
DOUBLE_PRECISION = 1e-14
# Entries are the operator's if they differ from it by at most so many roundings, in norm and in each row.
_ROUNDINGS_IN_NORM, _ROUNDINGS_IN_A_ROW = 12, 100
# A difference of low rank that matters to the rank stands clear of rounding after this many products.
_POWER_STEPS = 4
# Entries that differ from the operator by more than this share of its norm are of no use.
_USELESS = 0.1
# So many rows may be fetched one by one, and so many more for each entry of a mean row.
_MENDED_ROWS, _MENDED_PER_ENTRY = 32, 6
# A row that was fetched keeps the entries that are this many times the background.
_ABOVE_BACKGROUND = 100.0
# Columns that differ less than this in size are checked well enough without scaling.
_UNEVEN = 100.0
# An empty column is checked as if its entries were this small.
_EMPTY = 1e-60
# A sum that was rounded to an entry gives the same product as that entry about half the time.
_TRIALS = 24


@dataclass(frozen=True)
class Recovered:
    matrix: Matrix
    uncertainty: float  #: at least its distance from the operator, in norm
    is_faithful: bool  #: it is the operator, but for the rounding of a product
    is_complete: bool  #: it has every entry that products with unit vectors would show
    #: Whether the operator multiplies by these very numbers. It takes many products to tell, and is kept.
    is_exact: Callable[[Budget], bool] = lambda budget: False

    def oriented(self, adjoint: bool) -> "Recovered":
        return replace(self, matrix=self.matrix.oriented(adjoint))


def by_columns(operator: MatrixFree, seen: Glance, budget: Budget) -> Recovered:
    """From one product for each column."""
    require_room(seen.row_length * operator.shape[0], operator.shape)
    entries = values.columns_of(operator, np.arange(operator.shape[1]), 0.0, budget)
    found = _judged(operator, as_matrix(entries), entries, True, budget)
    return replace(found, is_faithful=True)


def by_search(operator: MatrixFree, seen: Glance, most_products: float, budget: Budget) -> Recovered:
    """From a few products for each entry of a row. Raises `RouteFailed`."""
    require_room(seen.row_length * operator.shape[0], operator.shape)
    rough, unfinished = find_pattern(operator, seen, most_products, budget)
    few = _MENDED_ROWS + _MENDED_PER_ENTRY * rough.nnz / operator.shape[0]
    fetched = values.long_rows(rough)
    if unfinished.size <= max(few, most_products / 2):
        fetched = np.union1d(fetched, unfinished)
    pattern = values.without_rows(rough, fetched).tocsc()
    del rough
    stray = values.read_values(operator, pattern, most_products, budget)
    stray[fetched] = False
    pattern.eliminate_zeros()

    def with_fetched(entries: sp.sparray, rows: ndarray) -> Matrix:
        if rows.size:
            whole = values.columns_of(operator.adjoint, rows, _ABOVE_BACKGROUND * seen.background, budget)
            entries = values.without_rows(entries.tocoo(), rows).tocsr() + whole.conj().T
        return as_matrix(entries)

    matrix = with_fetched(pattern, fetched)
    if not matrix.csr.nnz:
        raise RouteFailed(TOO_SLOW)
    wrong = _wrong_rows(operator, matrix, seen.background)
    if 0 < (suspects := np.flatnonzero(wrong if seen.background else wrong | stray)).size <= few:
        matrix, stray = with_fetched(matrix.csr, suspects), np.zeros_like(stray)
        wrong = _wrong_rows(operator, matrix, seen.background)
    found = _judged(operator, matrix, pattern, not (seen.background or stray.any() or wrong.any()), budget)
    if found.uncertainty > _USELESS * operator.norm:
        raise RouteFailed(TOO_SLOW)
    return replace(found, is_faithful=False) if wrong.any() else found


def _wrong_rows(operator: MatrixFree, matrix: Matrix, background: float = 0.0) -> ndarray:
    """Those that differ from the operator's by more than rounding, in its units or with even columns."""
    sizes, random = matrix.with_values(abs(matrix.csr.data)).csr, blocks.generator("rows")
    allowed = _ROUNDINGS_IN_A_ROW * operator.traits.relative_rounding
    columns = np.maximum(sizes.T @ (1 / without_zeros(matrix.row_sizes)), _EMPTY)
    wrong = np.zeros(matrix.shape[0], bool)
    uneven = columns.max() > _UNEVEN * columns.min() and not background
    faint = _ABOVE_BACKGROUND * background * columns.size**0.5
    for scales in (1.0, 1 / columns) if uneven else (1.0,):
        x = scales * random.uniform(1, 2, columns.size) * random.choice([-1.0, 1.0], columns.size)
        X = x[:, None].astype(operator.dtype)
        wrong |= abs(matrix.residual(operator.apply(X), X)[:, 0]) > allowed * (sizes @ abs(x)) + faint
    return wrong


def _judged(
    operator: MatrixFree, matrix: Matrix, pattern: sp.csc_array, is_complete: bool, budget: Budget
) -> Recovered:
    precise = operator.traits.relative_rounding <= DOUBLE_PRECISION
    if precise and is_complete and _is_stored(operator, matrix, pattern, False, budget):
        once = Once()

        def is_exact(budget: Budget) -> bool:
            return once(None, partial(_is_stored, operator, matrix, pattern, True, budget), budget)

        return Recovered(matrix, 2 * operator.rounding, True, True, is_exact)
    if operator.traits.is_hermitian and not matrix.is_hermitian:
        even = as_matrix((matrix.csr + matrix.adjoint.csr) / 2)
        # Beside a penalty, rows that are far from Hermitian pass for it in norm.
        if not is_complete or not _wrong_rows(operator, even).any():
            matrix = even

    def difference(one: MatrixFree, other: Matrix) -> Map:
        return lambda X: other.residual(one.apply(X), X)

    maps = difference(operator, matrix), difference(operator.adjoint, matrix.adjoint)
    growths = power_iteration(maps, operator.random(1, "difference"), operator.space)
    distance = float(max(islice(growths, 1, _POWER_STEPS))[0])
    is_faithful = distance <= _ROUNDINGS_IN_NORM * operator.rounding
    return Recovered(matrix, 2 * distance + operator.rounding, is_faithful, is_complete)


def _is_stored(
    operator: MatrixFree, matrix: Matrix, pattern: sp.csc_array, is_thorough: bool, budget: Budget
) -> bool:
    """Whether each entry is one number to the operator, and not a sum or a product that it has to round.

    Columns of one colour share no row, so their product has one term in each. Unless the test `is_thorough`,
    it takes one such product.
    """
    colours, random = (
        values.colours_of(pattern, np.inf if is_thorough else 1, budget),
        blocks.generator("stored"),
    )
    for colour in range(colours.max() + 1 if is_thorough else 1):
        members = (colours == colour)[:, None]
        # A long row meets several of these columns, and may add them in any order.
        is_single = ((matrix.csr != 0) @ members.astype(int))[:, 0] <= 1
        for _ in range(_TRIALS if is_thorough else 1):
            budget.check()
            X = (members * random.uniform(1, 2, members.shape)).astype(operator.dtype)
            if (operator.apply(X) != matrix.apply(X))[is_single].any():
                return False
    return True
