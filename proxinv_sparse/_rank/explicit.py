"""A basis of the null space, whichever solver is in use."""

from itertools import count

import numpy as np
from numpy import ndarray

from .._algebra.operator import Operator
from .._algebra.status import AT_PRECISION_LIMIT, LARGE_NULL_SPACE, RouteFailed
from .._proximal.run import Run
from .._proximal.setup import NullSpace, Setup
from .._proximal.task import Block, Goal, Outcome
from .._runtime.budget import Budget
from .._runtime.memory import available_memory
from .basis import Basis, OrthonormalBasis
from .vectors import Vectors

# Projected normal vectors reach about 1 along every null direction, and far less only by rounding.
_WEAKEST, _SPARE_COLUMNS = 1e-4, 4
# The accuracy of the search for directions, and of the basis.
_ROUGH, _FINE = 1e-9, 1e-13
_FIRST_WIDTH, _WIDEST, _COPIES_HELD = 8, 256, 6


def explicit_null_space(
    operator: Operator, setup: Setup, budget: Budget, worthwhile: float = np.inf
) -> NullSpace:
    """The set-up's right null space, whose projector is a `Basis`. Raises `RouteFailed` or `MemoryError`."""
    known, (height, size), basis = setup.right, operator.shape, OrthonormalBasis.empty(operator)
    if operator.is_only_real_linear and known.present:
        raise ValueError("M is linear only over the reals, so its null space has no complex basis")
    if not known.present:
        return NullSpace(False, basis)
    if isinstance(known.projector, Basis):
        return known
    space = operator.space
    for k in count():
        width = min(_FIRST_WIDTH * 2**k, _WIDEST)
        entries = _COPIES_HELD * space.held(size) * (max(basis.size, size - height) + width)
        if space.anywhere(entries * operator.dtype.itemsize > available_memory()):
            raise MemoryError
        found = projected(operator, setup, operator.random(width, f"null space {k}"), _ROUGH, budget)
        if (found.size**2).mean() > worthwhile:  # which is about the nullity
            raise RouteFailed(LARGE_NULL_SPACE)
        before, basis = basis.size, basis.extended(found.X, max(_WEAKEST, 10 * np.linalg.norm(found.error)))
        if basis.size - before < width - _SPARE_COLUMNS:
            break
    # Taking the directions apart magnified their errors, so they are projected once more.
    chunks = np.array_split(basis.vectors.block, 1 + basis.size // 64, axis=1)
    parts = [projected(operator, setup, np.ascontiguousarray(chunk), _FINE, budget) for chunk in chunks]
    angle = float(np.linalg.norm(np.concatenate([part.error for part in parts])))
    vectors = Vectors.dense(space.qr(np.hstack([part.X for part in parts]))[0], space)
    return NullSpace(True, OrthonormalBasis(vectors), angle, angle / setup.sigma_min)


def projected(operator: Operator, setup: Setup, Z: ndarray, rtol: float, budget: Budget) -> Outcome:
    """With zero data, the limit of the iteration is the start's projection on the null space."""
    block = Block(np.zeros((operator.held_shape[0], Z.shape[1]), Z.dtype), Z)
    outcome = Run(operator, setup, block, Goal(rtol)).to_end(budget)
    budget.check()
    if not np.linalg.norm(outcome.error) <= _WEAKEST:
        raise RouteFailed(AT_PRECISION_LIMIT)
    return outcome
