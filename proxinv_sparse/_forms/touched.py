"""Which unknowns the null vectors touch. A random null vector touches them all, so no basis is needed."""

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.margins import CLEAR_ROUNDINGS
from .._algebra.status import AT_PRECISION_LIMIT, RouteFailed
from .._driver.driver import Driver
from .._proximal.run import Run
from .._proximal.setup import NullSpace
from .._proximal.task import Block, Goal, Outcome
from .._rank.basis import Basis
from .._runtime.budget import Budget

# Two solves to the first accuracy leave only rounding. A sample of rounding needs few digits.
_HALF_THE_DIGITS, _ROUGH = 1e-9, 1e-3
# There are many entries, and all samples of one's rounding may be small by chance.
_SAMPLES = 4
# With a larger error than this share of the vector, its small entries cannot be told from zero.
_USABLE = 1e-6


def touched(driver: Driver, budget: Budget) -> ndarray:
    """An entry counts if it stands clear of its own rounding, as in the rank test. Raises `RouteFailed`."""
    M, setup = driver.operator, driver.sharpest(budget)
    if not setup.right.present:
        return np.zeros(M.shape[1], bool)

    def solved(D: ndarray, rtol: float, start: ndarray | None = None) -> Outcome:
        outcome = Run(M, setup, Block(D, start), Goal(rtol)).to_end(budget)
        budget.check()
        return outcome

    vector = solved(np.zeros((M.shape[0], 1), M.dtype), _HALF_THE_DIGITS, M.random(1, "touched")).X
    correction = solved(-M.precise_product(vector), _HALF_THE_DIGITS)
    vector = vector + correction.X
    if M.entries is None:  # only the size of its rounding is known, and not where that falls
        rounding = np.full((1, 1), M.rounding * blocks.norm(vector) / M.shape[0] ** 0.5)
    else:
        rounding = EPS * M.magnitudes(vector)
    blur = abs(solved(rounding * M.adjoint.random(_SAMPLES, "blur"), _ROUGH).X).max(axis=1)
    if not correction.error[0] + blur.max() <= _USABLE * abs(vector).max():
        raise RouteFailed(AT_PRECISION_LIMIT)
    return abs(vector[:, 0]) > CLEAR_ROUNDINGS * blur + correction.error[0] + EPS * abs(correction.X[:, 0])


def surely_touched(null_space: NullSpace) -> ndarray:
    """Those that a basis shows without any solve. There may be others."""
    if not isinstance(basis := null_space.projector, Basis) or not basis or basis.space.is_distributed:
        return np.zeros(0, int)
    amounts = blocks.random_block(basis.size, 1, basis.vectors.block.dtype, "touched")
    vector = basis.combined(amounts / basis.vectors.lengths()[:, None])
    return np.flatnonzero(abs(vector) > CLEAR_ROUNDINGS * (null_space.angle + EPS) * blocks.norm(vector))
