"""The rules that accept an inexact proximal step."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.step import Candidate, InnerRule
from .loop import Iterate


@dataclass(frozen=True)
class Luque:
    """Accept a step when ‖X₊ - exact step‖ ≤ εₖ min(1, ‖X₊ - X‖ʳ), column by column.

    ``eps`` is a function of k = 0, 1, ... with a finite sum, or a number e for e / (k + 1)². Both are in
    the units of x. Left out, εₖ follows ``rtol`` and lengths are measured relative to x. ``r`` exceeds 1.
    """

    eps: float | Callable[[int], float] | None = None
    r: float = 1.5


@dataclass(frozen=True)
class Armijo:
    """Accept a step when f(X₊) - f(X) ≤ ``delta`` ⟨∇f(X₊), X₊ - X⟩, for f(X) = ½‖M X - D‖².

    This takes almost any descent step, so it converges far more slowly than `Luque`.
    """

    delta: float = 0.5


def luque_rule(eps: float, r: float, exponents: ndarray) -> InnerRule:
    """Luque's rule in the caller's units, which are 2**exponents times ours."""

    def accepts(candidate: Candidate) -> ndarray:
        error, size = (
            blocks.times_power_of_two(lengths, exponents[candidate.columns])
            for lengths in (candidate.error, candidate.size)
        )
        with np.errstate(under="ignore"):
            return error <= eps * np.minimum(1.0, size) ** r

    return accepts


def relative_luque_rule(iterate: Iterate, k: int, r: float, tolerance: float, floor: bool) -> InnerRule:
    """Luque's rule with ‖x‖ as the unit of length. With `floor`, it asks only what `tolerance` needs."""
    eps = 0.5 * tolerance / (k + 1) ** 2
    least = 0.4 * tolerance / min(max(k, 1), 3) ** 2 if floor else 0.0
    sizes = iterate.size

    def accepts(candidate: Candidate) -> ndarray:
        if least >= eps:
            return candidate.error <= least * np.maximum(sizes[candidate.columns], candidate.size)
        unit = np.maximum(sizes[candidate.columns], candidate.size)
        share = candidate.size / np.maximum(unit, 1e-300)
        return candidate.error <= unit * np.maximum(eps * share**r, least)

    return accepts


def armijo_rule(iterate: Iterate, delta: float) -> InnerRule:
    residual = iterate.working_residual

    def accepts(candidate: Candidate) -> ndarray:
        image = iterate.operator.apply(candidate.delta)
        slope = -blocks.dots(blocks.take(residual, candidate.columns) - image, image)
        decrease = slope - 0.5 * blocks.dots(image, image)
        return (decrease <= delta * slope) & (candidate.iterations > 0)

    return accepts
