"""Entries by selected inversion, where that is cheaper than their columns and solves confirm it."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._algebra import blocks
from ..._algebra.matrix import as_matrix
from ..._algebra.status import RouteFailed
from ..._factors.backend import Fill
from ..._factors.orders import TooMuchFill
from ..._forms.entries import affordable_entries
from ..._forms.rows import identity
from ..._forms.selected import CONFIRMING_COLUMNS, Sandwich, Selection, selection_of
from ..._forms.statistics import Quantity
from ..._runtime.budget import Budget, OutOfTime
from ..._runtime.memory import available_memory
from ..view import View

# A column in a block takes about this long for each entry, row and column of the matrix.
_COLUMN_SECONDS = 1e-8
# An operator's column takes at least this many products.
_COLUMN_PRODUCTS = 20
# The checks cost as much as so many columns. Nor is work of less than this worth loading more kernels.
_FEWEST_COLUMNS, _LEAST_SECONDS = 48, 0.25
# For a factor with its inverse, by the factor's operations; and for a term of a sparse product.
_OPERATION_SECONDS, _TERM_SECONDS, _TERM_BYTES = 3e-10, 3e-8, 40
# A factor must vouch for this share of the entries. The others are left to their columns.
_MOST_ENTRIES = 0.8
# A solve with a bound this small is sure of the rank, and where it agrees it is better than its bound.
_KNOWS_THE_RANK = 1e-3
# Beyond this power of two, entries may leave the range of double precision.
_WIDEST_UNITS = 800
# With any of these, the answer is not a plain pseudo-inverse or the caller wants to see each step.
_NEEDS_STEPS = "x0", "noise", "gtol", "xtol", "mass", "mu", "criterion", "callback"


def selected(P: View, rows: ndarray, cols: ndarray, columns: int) -> tuple[ndarray, ndarray]:
    """The entries at these pairs, which lie in so many `columns`, and their errors over their columns' norms.

    An error is infinite where it could not be shown to be within rtol.
    """
    settings, problem = P.settings, P.problem
    stepwise = settings.chooses_damp or any(getattr(settings, name) is not None for name in _NEEDS_STEPS)
    may_factor = settings.inner in ("auto", "direct") and not (stepwise or problem.is_zero)
    if may_factor and columns >= _FEWEST_COLUMNS:
        budget = Budget.starting_now(settings.max_time)
        with budget.crew, suppress(MemoryError, OutOfTime):
            for wanted, unit in _sandwiches(P, columns, budget):
                with suppress(TooMuchFill, RouteFailed), np.errstate(all="ignore"):
                    selection = _affordable(wanted, rows, cols, columns, budget)
                    if selection and (found := _confirmed(P, selection, unit, rows, cols)):
                        return found
    return np.zeros(cols.size, P.column_dtype), np.full(cols.size, np.inf)


def _sandwiches(P: View, columns: int, budget: Budget) -> Iterator[tuple[Sandwich, float]]:
    """The ways to write P's matrix, but for conjugation, each with the factor into the caller's units."""
    problem, adjoint = P.problem, P.orientation.adjoint
    design = problem.design(adjoint and not problem.is_weighted)
    A, exponent = (
        affordable_entries(design.driver, _COLUMN_PRODUCTS * columns, budget),
        problem.scaled.exponent,
    )
    if A is None or 2 * (abs(exponent) + abs(design.exponent)) > _WIDEST_UNITS:
        return
    (height, width), unit = A.shape, problem.scaled.sign * 2.0**-exponent
    eye = identity(
        min(A.shape) if design.roots is None and P.quantity is Quantity.INVERSE else width, A.dtype
    )
    if P.quantity is Quantity.HAT:
        yield Sandwich(A, design.driver, True, A, A, hides_null_space=True), 1.0
    elif P.quantity is Quantity.COVARIANCE:
        yield Sandwich(A, design.driver, True, eye, eye), 4.0 ** -(exponent + design.exponent)
    elif design.roots is None and height < width:
        yield Sandwich(A.adjoint, design.driver.oriented(True), True, A.adjoint, eye), unit
    else:
        if design.roots is None and height == width:
            yield Sandwich(A, design.driver, False, eye, eye), unit
        roots = np.ones(height) if design.roots is None else design.roots
        sides = [eye, as_matrix((sp.diags_array(roots) @ A.csr)[: design.height])]
        left, right = sides[::-1] if adjoint and problem.is_weighted else sides
        yield Sandwich(A, design.driver, True, left, right), unit


def _affordable(
    wanted: Sandwich, rows: ndarray, cols: ndarray, columns: int, budget: Budget
) -> Selection | None:
    A, terms, memory = wanted.A, wanted.terms(rows, cols), available_memory()
    seconds = columns * _COLUMN_SECONDS * (A.csr.nnz + sum(A.shape))
    if seconds < max(_LEAST_SECONDS, _TERM_SECONDS * terms) or _TERM_BYTES * terms > memory:
        return None
    # The factor and its inverse are held together, with their rows, and have two sides unless K is Hermitian.
    sides = 1 if wanted.squared or A.is_hermitian else 2
    most = Fill(memory / (2 * sides * A.dtype.itemsize + 8), seconds / (sides * _OPERATION_SECONDS))
    return selection_of(wanted, rows, cols, most, budget)


def _confirmed(
    P: View, selection: Selection, unit: float, rows: ndarray, cols: ndarray
) -> tuple[ndarray, ndarray] | None:
    """A solve for a random load has the last word on the rank, and two columns test the recurrence."""
    rtol, (errors, norms) = P.settings.rtol, selection.column_errors()
    estimates = blocks.ratio(errors, norms)[cols]
    if not (vouched := estimates <= rtol).mean() >= _MOST_ENTRIES:
        return None
    candidates = np.flatnonzero(vouched)[np.argsort(estimates[vouched], kind="stable")]
    tested = cols[candidates[[-1, candidates.size // 2]]]
    D = np.zeros((norms.size, CONFIRMING_COLUMNS), P.problem.dtype)
    D[tested, [0, 1]], D[: P.shape[1], 2:] = 1, blocks.random_block(P.shape[1], 1, D.dtype, "load")
    D[~(errors <= rtol * norms), 2] = 0

    def oriented(X: ndarray) -> ndarray:
        return X.conj() if P.orientation.conjugate else X

    solved = P.job(oriented(D[: P.shape[1]]), {"progress": False}).result()
    images, expected = selection.apply(D), oriented(solved.x) / unit
    allowed = (rtol + np.minimum(solved.error_estimate, rtol)) * blocks.norms(images)
    agrees = (blocks.norms(images[: len(expected)] - expected) <= allowed).all()
    # Entries that were found from products share the operator's rounding, which only the solver counts.
    loosest = rtol if P.problem.is_matrix_free else max(rtol, _KNOWS_THE_RANK)
    if not (agrees and np.max(solved.error_estimate) <= loosest):
        return None
    values, rounding = selection.entries(rows, cols, norms[cols])
    estimates += rounding
    for k, column in enumerate(tested):
        at = (cols == column) & (estimates <= rtol)
        if not (abs(values[at] - expected[rows[at], k]) <= allowed[k]).all():
            return None
    return oriented(values) * unit, np.where(estimates <= rtol, estimates, np.inf)
