"""A basis of the null space, for the caller."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from .._algebra.status import NO_MEMORY, UNPROBED, RouteFailed
from .._forms.scaled import Solved
from .._rank.basis import Basis
from .._runtime.budget import Budget, OutOfTime
from .._runtime.sizes import require_memory
from .problem import Problem
from .result import ConvergenceError
from .solved import gathered


def null_basis(problem: Problem, adjoint: bool) -> ndarray:
    """The rows held here of orthonormal columns."""
    size, space = problem.shape[not adjoint], problem.space
    if problem.scaled.is_zero:
        require_memory((space.held(size), size), problem.dtype)
        identity = np.zeros((space.held(size), size), problem.dtype)
        identity[np.arange(len(identity)), space.places(size)] = 1
        return identity
    budget = replace(Budget.starting_now(problem.settings.max_time), anywhere=space.anywhere)
    try:
        with budget.crew:
            basis = problem.driver.oriented(adjoint).null_space(budget).projector
    except (RouteFailed, OutOfTime) as error:
        failure, unknown = getattr(error, "failure", UNPROBED), np.full(1, np.inf)
        if failure is NO_MEMORY:
            raise MemoryError("a dense basis of the null space does not fit in memory") from None
        nothing = Solved(
            np.empty((size, 0)), unknown, unknown, unknown, [failure], problem.settings.inner, []
        )
        raise ConvergenceError(gathered(nothing.X, [nothing], nothing.inner)) from None
    assert isinstance(basis, Basis)
    require_memory((space.held(size), basis.size), problem.dtype)
    return basis.orthonormal()
