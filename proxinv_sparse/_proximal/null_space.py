"""An explicit basis of the null space, whichever route is in use."""

from itertools import count

import numpy as np
from numpy import ndarray

from .._algebra.status import AT_PRECISION_LIMIT, OUT_OF_BUDGET, RouteFailed
from .._projectors.basis import Basis
from .._routes.certified import NullSpace
from .._runtime.budget import Budget
from .._runtime.memory import available_memory
from .solver import Solver
from .task import Block, Goal, Outcome

# Projected normal vectors reach about 1 along every null direction, and far less only by rounding.
_WEAKEST, _SPARE_COLUMNS = 1e-4, 4


def explicit_null_space(solver: Solver, budget: Budget) -> NullSpace:
    """The null space of the solver's operator, with a basis. Raises RouteFailed if that cannot be had."""
    return solver.chooser.once(("null space", solver.adjoint), lambda: _find(solver, budget), budget)


def _find(solver: Solver, budget: Budget) -> NullSpace:
    known, operator = solver.sharpest_route(budget).right, solver.operator
    height, size = operator.shape
    basis = Basis.empty(operator)
    if not known.present or known.basis is not None:
        return NullSpace(known.present, known.basis or basis, known.angle)
    width = 8
    for k in count():
        if 6 * size * (max(basis.size, size - height) + width) * operator.dtype.itemsize > available_memory():
            raise MemoryError
        projected = _projected(solver, operator.random(width, f"null space {k}"), 1e-9, budget)
        before, basis = (
            basis.size,
            basis.extended(projected.X, max(_WEAKEST, 10 * np.linalg.norm(projected.error))),
        )
        if basis.size - before < width - _SPARE_COLUMNS:
            break
        width = min(2 * width, 256)
    # Taking the directions apart magnified their errors, so they are projected once more.
    parts = [
        _projected(solver, np.ascontiguousarray(basis.dense[:, start : start + 64]), 1e-13, budget)
        for start in range(0, basis.size, 64)
    ]
    angle = float(np.linalg.norm(np.concatenate([part.error for part in parts])))
    return NullSpace(True, Basis(np.linalg.qr(np.hstack([part.X for part in parts]))[0]), angle)


def _projected(solver: Solver, Z: ndarray, rtol: float, budget: Budget) -> Outcome:
    """With zero data, the limit of the iteration is the start's projection on the null space."""
    block = Block(np.zeros((solver.operator.shape[0], Z.shape[1]), Z.dtype), Z)
    outcome = solver.solve(block, Goal(rtol, may_escalate=False), budget)
    if OUT_OF_BUDGET in set(outcome.ends):
        budget.check()
    if not np.linalg.norm(outcome.error) <= _WEAKEST:
        raise RouteFailed(AT_PRECISION_LIMIT)
    return outcome
