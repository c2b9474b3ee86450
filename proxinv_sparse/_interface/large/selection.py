"""Entries by selected inversion, where that is cheaper than their columns and solves confirm it."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._algebra import blocks
from ..._algebra.matrix import Matrix, as_matrix
from ..._algebra.status import RouteFailed
from ..._factors.backend import Fill
from ..._factors.orders import TooMuchFill
from ..._forms.constrained import Saddle
from ..._forms.entries import affordable_entries
from ..._forms.rows import identity
from ..._forms.selected import CONFIRMING_COLUMNS, Sandwich, Selection, selection_of
from ..._forms.statistics import Quantity
from ..._forms.weighted import Design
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
# The ranks of the terms that may be added in turn to a factor that is too rough, and the most that they gain.
_SHARPENING_RANKS, _MOST_GAIN = (24, 96), 1e4
# A solve with a bound this small is sure of the rank, and where it agrees it is better than its bound.
_KNOWS_THE_RANK = 1e-3
# Beyond this power of two, entries may leave the range of double precision.
_WIDEST_UNITS = 800
# With any of these, the answer is not a plain pseudo-inverse or the caller wants to see each step.
_NEEDS_STEPS = "x0", "targets", "noise", "gtol", "xtol", "mass", "mu", "criterion", "callback"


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
    if (saddle := problem.saddle) is not None:
        yield _under_constraints(P, saddle, unit)
    elif P.quantity is Quantity.HAT and problem.is_correlated:
        if problem.is_matrix_free:
            return
        fit, load = _hat_sides(design)
        yield Sandwich(A, design.driver, True, fit, as_matrix(load @ A.csr), hides_null_space=True), 1.0
    elif P.quantity is Quantity.HAT:
        yield Sandwich(A, design.driver, True, A, A, hides_null_space=True), 1.0
    elif P.quantity is Quantity.COVARIANCE:
        yield Sandwich(A, design.driver, True, eye, eye), 4.0 ** -(exponent + design.exponent)
    elif design.roots is None and height < width:
        yield Sandwich(A.adjoint, design.driver.oriented(True), True, A.adjoint, eye), unit
    else:
        if design.roots is None and height == width:
            yield Sandwich(A, design.driver, False, eye, eye), unit
        sides = [eye, A if design.roots is None else as_matrix(_unweighing(design) @ A.csr)]
        left, right = sides[::-1] if adjoint and problem.is_weighted else sides
        yield Sandwich(A, design.driver, True, left, right), unit


def _unweighing(design: Design) -> sp.csr_array:
    """M's rows of Sᴴ."""
    assert design.roots is not None
    return design.roots.csr.conj().T.tocsr()[: design.height]


def _hat_sides(design: Design) -> tuple[Matrix, sp.csr_array]:
    """M and Sᴴ, balanced as in `Fitted`."""
    assert design.roots is not None and design.unweighted is not None
    scales = design.roots.scales[: design.height]
    fit = sp.diags_array(scales) @ design.unweighted.entries.csr[: design.height]
    return as_matrix(fit), sp.diags_array(blocks.ratio(1.0 * (scales > 0), scales)) @ _unweighing(design)


def _under_constraints(P: View, saddle: Saddle, unit: float) -> tuple[Sandwich, float]:
    design, eye = saddle.design, identity(saddle.K.shape[0], saddle.K.dtype).csr
    x, s = eye[saddle.x], eye[saddle.s]
    if P.quantity is Quantity.COVARIANCE:
        left, right, unit = x, -x, unit**2 * 4.0**-design.exponent
    elif P.quantity is Quantity.HAT:
        fit, load = _hat_sides(design)
        left, right, unit = fit.csr @ x, load @ s, 1.0
    else:
        left, right = (x, _unweighing(design) @ s)[:: -1 if P.orientation.adjoint else 1]
    return Sandwich(saddle.K, saddle.driver, False, as_matrix(left), as_matrix(right)), unit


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
    for rank in _SHARPENING_RANKS:
        # A direction takes about as long as a few of the columns that it may spare.
        if (
            np.unique(cols[(estimates > rtol) & (estimates < _MOST_GAIN * rtol)]).size
            > _FEWEST_COLUMNS + 4 * rank
        ):
            selection.sharpen(rank)
            errors, norms = selection.column_errors()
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

    solved = P.job(
        oriented(D[: P.shape[1]]), {"progress": False, "verify": True, "atol": 0.0, "guess": None}
    ).result()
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
