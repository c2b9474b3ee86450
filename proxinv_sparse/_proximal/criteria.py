"""The rules that accept an inexact proximal step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.step import Candidate, Rule
from .loop import Iterate

# εₖ = _FIRST_EPS / (k + 1) ** _EPS_DECAY has a finite sum, and leaves half of rtol to rounding.
_FIRST_EPS, _EPS_DECAY = 0.5, 1.25
# A step that only confirms the one before is short. The unit is then this much finer, and εₖ as much larger.
_MEASURING_STEP = 100


@dataclass(frozen=True)
class Luque:
    """Accept a step when ‖X₊ - exact step‖ ≤ εₖ min(1, ‖X₊ - X‖ʳ), column by column.

    ``eps`` is a function of k = 0, 1, ... with a finite sum, or a number e for e / (k + 1)². Both are in
    the units of x. Left out, the unit of length is ``rtol`` times ‖x‖. ``r`` exceeds 1.
    """

    __module__ = "proxinv_sparse"

    eps: float | Callable[[int], float] | None = None
    r: float = 1.5


@dataclass(frozen=True)
class Armijo:
    """Accept a step when f(X₊) - f(X) ≤ ``delta`` ⟨∇f(X₊), X₊ - X⟩, for f(X) = ½‖M X - D‖².

    This takes almost any descent step, so it converges far more slowly than `Luque`.
    """

    __module__ = "proxinv_sparse"

    delta: float = 0.5


def luque_rule(eps: float, r: float, exponents: ndarray) -> Rule:
    """Luque's rule in the caller's units, which are 2**exponents times ours."""

    def tolerance(columns: ndarray, size: ndarray) -> ndarray:
        with np.errstate(under="ignore"):
            allowed = eps * np.minimum(1.0, blocks.times_power_of_two(size, exponents[columns])) ** r
        return blocks.times_power_of_two(allowed, -exponents[columns])

    return Rule.within(tolerance)


def relative_luque_rule(
    iterate: Iterate, k: int, r: float, accuracy: float, least: ndarray, measured: bool = False
) -> Rule:
    """Luque's rule with `accuracy` times ‖x‖ as the unit of length, or `least` if that is longer.

    A step longer than the unit is then solved just as well as x is wanted, and a shorter one little better.
    """
    finer = _MEASURING_STEP if measured else 1
    eps, sizes = finer * _FIRST_EPS / (k + 1) ** _EPS_DECAY, iterate.size

    def tolerance(columns: ndarray, size: ndarray) -> ndarray:
        unit = np.maximum(accuracy * np.maximum(sizes[columns], size), least[columns]) / finer
        with np.errstate(under="ignore"):
            return eps * unit * (np.minimum(size, unit) / np.maximum(unit, blocks.TINY)) ** r

    return Rule.within(tolerance, measured)


def armijo_rule(iterate: Iterate, delta: float) -> Rule:
    residual, space = iterate.working_residual, iterate.operator.space

    def accepts(candidate: Candidate) -> ndarray:
        image = iterate.operator.apply(candidate.delta)
        slope = -space.dots(blocks.take(residual, candidate.columns) - image, image)
        decrease = slope - 0.5 * space.dots(image, image)
        return (decrease <= delta * slope) & (candidate.iterations > 0)

    return Rule(accepts)
