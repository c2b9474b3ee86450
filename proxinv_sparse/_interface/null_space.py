"""What the caller may ask about the rank: a basis of the null space, what it touches, and the determinant."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy import ndarray

from .._algebra.status import CROWDED, NO_MEMORY, UNPROBED, Failure, RouteFailed, Status
from .._driver.driver import Driver
from .._forms.determinant import log_determinant
from .._forms.scaled import Solved
from .._forms.touched import touched
from .._rank.basis import Basis
from .._runtime.budget import Budget, OutOfTime
from .._runtime.sizes import require_memory
from .._solvers.system import SolverOptions
from .problem import Problem
from .result import ConvergenceError
from .solved import gathered

_IMPRECISE = Failure(
    Status.PRECISION_LIMIT, "Rounding in the factor keeps the error of logdet above rtol", "Loosen rtol."
)
_OTHER_RANK = Failure(
    Status.RANK_UNCLEAR,
    "logdet comes from a factor, whose pivots do not drop the singular values that rcond or null_space does",
    "Leave that option out.",
)


@contextmanager
def _attempt(problem: Problem, result: str) -> Iterator[Budget]:
    """Gives the budget, and turns a failure into the caller's error. `result` is what needs the memory."""
    budget = replace(Budget.starting_now(problem.settings.max_time), anywhere=problem.space.anywhere)
    try:
        with budget.crew:
            yield budget
    except (RouteFailed, OutOfTime) as error:
        failure, unknown = getattr(error, "failure", UNPROBED), np.full(1, np.inf)
        if failure is NO_MEMORY:
            raise MemoryError(f"{result} does not fit in memory") from None
        nothing = Solved(np.empty((0, 0)), unknown, unknown, unknown, [failure], problem.settings.inner, [])
        raise ConvergenceError(gathered(nothing.X, [nothing], nothing.inner)) from None


def null_basis(problem: Problem, adjoint: bool) -> ndarray:
    """The rows held here of orthonormal columns."""
    size, space = problem.shape[not adjoint], problem.space
    if problem.scaled.is_zero:
        require_memory((space.held(size), size), problem.dtype)
        identity = np.zeros((space.held(size), size), problem.dtype)
        identity[np.arange(len(identity)), space.places(size)] = 1
        return identity
    with _attempt(problem, "a dense basis of the null space") as budget:
        basis = problem.driver.oriented(adjoint).null_space(budget).projector
    assert isinstance(basis, Basis)
    require_memory((space.held(size), basis.size), problem.dtype)
    return basis.orthonormal()


def identified(problem: Problem, adjoint: bool) -> ndarray:
    """By the constraints and the rows with a weight. A damping picks a value, but gives it no meaning."""
    if adjoint and problem.is_weighted:
        raise ValueError(
            "with constraints, weights or penalty, identified belongs to P, and not to P.H or P.T"
        )
    if problem.is_zero:
        return np.zeros(problem.shape[not adjoint], bool)
    settings, saddle, unknowns = problem.settings, problem.saddle, slice(None)
    if problem.roots is None:
        driver = problem.driver.oriented(adjoint)
    elif settings.damp or settings.penalty is not None:
        return identified(
            Problem(problem.matrix, replace(settings, damp=0.0, penalty=None), checked=True), False
        )
    elif saddle is not None:
        driver, unknowns = saddle.driver, saddle.x
    else:
        driver = problem.design(False).driver
    with _attempt(problem, "the set-up") as budget:
        return ~touched(driver, budget)[unknowns]


def logdet(problem: Problem, adjoint: bool) -> float:
    with _attempt(problem, "the sparse factor that logdet needs") as budget:
        return logdet_within(problem, adjoint, budget)


def logdet_within(problem: Problem, adjoint: bool, budget: Budget) -> float:
    """Of the matrix A that the loop is given. Raises `RouteFailed`."""
    if problem.is_zero and not problem.settings.damp:
        return 0.0
    design, saddle = problem.design(adjoint), problem.saddle
    unit = float(np.log(2) * (problem.scaled.exponent + design.exponent))
    if saddle is None:
        value, rank = _factored(design.driver, problem, unit, budget)
        return value + rank * unit
    # The determinant of K is the square of two others: that of C, and that of A on the null space of C.
    value, rank = _factored(saddle.driver, problem, 0.0, budget)
    of_C, held = _factored(Driver.of(saddle.C, SolverOptions()), problem, 0.0, budget)
    return value / 2 - of_C + (rank - saddle.t.stop - 2 * held) * unit


def _factored(driver: Driver, problem: Problem, unit: float, budget: Budget) -> tuple[float, int]:
    system, rtol = driver.system, problem.settings.rtol
    if system.matrix is None:
        raise TypeError("logdet comes from a factor, and so needs the entries of M and of any penalty")
    if not system.matrix.csr.data.any():
        return 0.0, 0
    try:
        value, rank = log_determinant(
            system, lambda value, rank: rtol * max(abs(value + rank * unit), rank), budget
        )
    except MemoryError:
        raise RouteFailed(NO_MEMORY) from None
    except RouteFailed as error:
        raise RouteFailed(CROWDED if error.failure is CROWDED else _IMPRECISE) from None
    is_cut = system.truncates or system.options.declared_null is not None
    if is_cut and driver.null_space(budget).dimension != system.operator.shape[1] - rank:
        raise RouteFailed(_OTHER_RANK)
    return value, rank
