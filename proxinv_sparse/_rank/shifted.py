"""The projection on a null space of any size that M shares with Mᴴ, from a factor of M + εI.

Q = ε(M + εI)⁻¹ keeps null vectors and shrinks all others by about ε/σ, so its powers tend to the projector.
Rounding leaves M's null eigenvalues near 1e-16 and not at 0, so one such power finds only the first few
digits of the null part. It is subtracted, and the next round finds those of what is left.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, islice

import numpy as np
from numpy import ndarray

from .._algebra.blocks import EPS
from .._algebra.margins import LEAST_SHARE
from .._algebra.matrix import Matrix
from .._algebra.power import Map
from .._algebra.status import Unresolved
from .._algebra.step import Candidate, InnerStep, Projector, Residual, Rule
from .._proximal.setup import NullSpace, Setup
from .._runtime.budget import UNLIMITED, Budget
from .context import Context
from .sigma import with_sharper_bound

# The powers of Q with which a projector is tried, and the rounds that it may take to show a gap.
_TRIAL_POWERS, _TRIAL_ROUNDS = (3, 6), 6
# Up to this contraction it also bounds σ, since the shift is then most of what the factor misses.
_QUICK_CONTRACTION = 0.25
# The null part that the data may keep, and that a step may. The first is magnified, and then removed.
_DATA_NULL_SHARE, _STEP_NULL_SHARE = 1e-5, 1e-12
_MOST_ROUNDS = 12
# The share of the range that each stage of a step may miss. A further step makes up for it.
_STEP_ERROR = 1e-11


@dataclass(frozen=True)
class ShiftedIteration(Projector):
    matrix: Matrix
    solve: Map  #: with M + εI
    shift: float  #: ε
    power: int
    dropped: float  #: at least the eigenvalues that count as zero
    samples: ndarray | None = None  #: the null parts of two standard normal vectors

    @property
    def rate(self) -> float:
        """The most that a round leaves of a null part."""
        return self.power * self.dropped / self.shift

    def rounds(self, X: ndarray, budget: Budget) -> Iterator[tuple[ndarray, ndarray]]:
        """Clear X in place. Gives the length of each part taken out, and a bound on the null part left."""
        norms = self.matrix.space.norms
        for k in count():
            budget.check()
            Y = self.solve(X)
            if k:  # the rounding of a solve would put back a share of Q X
                Y += self.solve(self.matrix.residual(X - self.shift * Y, Y, precise=True))
            part = self.shift * Y
            noise = self.rate ** (2 if k else 1) * norms(part)
            for _ in range(self.power - 1):  # Q = I - (M + εI)⁻¹M, in which form no rounding enters the range
                part -= self.solve(self.matrix.precise_product(part))
            X -= part
            removed = norms(part)
            yield removed, self.rate * removed + noise

    def range_part(self, X: ndarray, tail: ndarray | None = None) -> ndarray:
        """Of X + tail, with some null part left. It comes from M X, so a large one rounds nothing."""
        image = self.matrix.precise_product(X)
        lost = -self.matrix.residual(image, X, precise=True)
        lost += 0.0 if tail is None else self.matrix.apply(tail)
        part = self.solve(image + lost)
        for _ in range(self.power - 1):
            part += self.solve(self.matrix.residual(image, part, precise=True) + lost)
        return part

    def clear(self, X: ndarray, share: float, budget: Budget) -> ndarray:
        """Bring X's null part down to this share of the rest, if rounding allows. Returns a bound on it."""
        norms = self.matrix.space.norms
        floor, previous = EPS * norms(X), np.full(X.shape[1], np.inf)
        for _, left in islice(self.rounds(X, budget), _MOST_ROUNDS):
            if ((left <= np.maximum(share * norms(X), floor)) | (left > 0.5 * previous)).all():
                return left + floor
            previous = left
        raise Unresolved

    def remove(self, X: ndarray, budget: Budget = UNLIMITED) -> ndarray:
        self.clear(X, EPS, budget)
        return X


@dataclass(frozen=True)
class ProjectingStepper:
    """For a null space too large for a basis. Projecting is dear, so it is done once on each side."""

    projector: ShiftedIteration
    of_adjoint: ShiftedIteration
    contraction: float
    sigma_min: float

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        projector = self.projector
        rest = self.of_adjoint.range_part(residual.value, residual.tail() if residual.tail else None)
        noise = 8 * EPS * projector.matrix.space.norms(rest) / self.sigma_min
        projector.clear(rest, _DATA_NULL_SHARE, budget)
        delta = correction = projector.solve(rest)
        for _ in range(projector.power - 1):
            rest = projector.matrix.residual(rest, correction, precise=True)
            correction = projector.solve(rest)
            delta = delta + correction
        rounded = projector.matrix.space.norms(delta)
        drift, size = projector.clear(delta, _STEP_NULL_SHARE, budget), projector.matrix.space.norms(delta)
        error = drift + noise + (4 * EPS + _MOST_ROUNDS * self.contraction**projector.power) * rounded
        met = rule.accepts(Candidate(np.arange(size.size), delta, size, error, projector.power))
        return InnerStep.of_factor(delta, error, drift, projector.power, met)


def _power_for(error: float, contraction: float) -> int:
    return max(2, math.ceil(math.log(error) / math.log(contraction)))


def by_shifted_iteration(context: Context, solves: tuple[Map, Map], shift: float, budget: Budget) -> Setup:
    """`solves` are with M + εI and its adjoint.

    Raises `Unresolved` unless a gap parts the null space from the rest.
    """
    matrix, cut = context.operator.by_rows, context.cut
    for power in _TRIAL_POWERS:
        projector, start = (
            ShiftedIteration(matrix, solves[0], shift, power, cut.kept),
            matrix.random(2, "range"),
        )
        # An eigenvalue between the cut and the shift would keep the rounds from falling this fast.
        rounds = enumerate(islice(projector.rounds(W := start.copy(), budget), _TRIAL_ROUNDS))
        if any(removed.max() <= 0.1 * LEAST_SHARE * projector.rate**k for k, (removed, _) in rounds):
            break
    else:
        raise Unresolved
    missed, Z = W - solves[0](matrix.precise_product(W)), start - W
    projector.clear(missed, 0.1, budget)
    contraction = max(matrix.space.norm(missed) / LEAST_SHARE, EPS)
    is_shared = matrix.space.norm(matrix.adjoint.apply(Z)) <= cut.kept * matrix.space.norm(start)
    if not (contraction <= _QUICK_CONTRACTION and is_shared and matrix.space.norm(Z) > LEAST_SHARE):
        raise Unresolved
    projector = replace(projector, power=_power_for(4 * EPS, contraction), samples=Z)
    backward, sigma_min = (
        replace(projector, matrix=matrix.adjoint, solve=solves[1]),
        shift * (1 / contraction - 1),
    )
    pair, leak = (projector, backward), 8 * (EPS / sigma_min) ** 2 * matrix.norm
    right, left = (NullSpace(True, one, 8 * EPS, leak) for one in pair)
    rough = [replace(one, power=_power_for(_STEP_ERROR, contraction)) for one in pair]
    forward, adjoint = (ProjectingStepper(rough[k], rough[1 - k], contraction, sigma_min) for k in (0, 1))
    setup = Setup(forward, adjoint, 0.0, sigma_min, 0.0, right, left, failure=context.doubt_about_samples(Z))
    return replace(setup, sharpened=lambda budget: with_sharper_bound(setup, matrix, budget))
