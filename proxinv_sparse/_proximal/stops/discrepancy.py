"""The discrepancy principle: stop where the residual first comes down to the noise."""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from ..._algebra import blocks
from ..._algebra.status import BELOW_LEAST_RESIDUAL, Status
from ..._algebra.step import InnerStep, Residual, Rule, Stepper
from ..._krylov.bidiagonal import Bidiagonalisation
from ..._krylov.stepper import CGStepper
from ..._runtime.budget import Budget
from ..task import Block, Goal
from .stop import Progress, Stop, Verdict

# Noisy data does not repay accurate steps of CG.
_ACCURACY = 2e-2
# A single step that ends at the noise needs less still, since no later step builds on it.
_ACCURACY_AT_ONCE = 0.25
# The shift, relative to ‖M‖², at which all that counts has been fitted.
_LAST_SHIFT = 1e-27
# The last step ends this far inside the noise, so that rounding cannot put it outside.
_INSIDE = 1 - 1e-6


class Discrepancy(Stop):
    _shift = np.inf

    @classmethod
    def applies(cls, goal: Goal, block: Block) -> bool:
        return block.noise is not None

    @property
    def _noise(self) -> ndarray:
        assert self.block.noise is not None
        return self.block.noise[self.iterate.columns]

    def shift(self, k: int) -> float:
        """Doubling μ makes each step filter about as much as all before it."""
        return self.iterate.operator.norm**2 * 0.5**k

    def accuracy(self, remaining: float) -> float:
        if self._chooses_mu:
            return _ACCURACY_AT_ONCE
        return _ACCURACY if self.setup.inner == "cg" else self.goal.rtol

    @property
    def _chooses_mu(self) -> bool:
        """Plain CG's first step can, since its Krylov space serves every μ."""
        stepper = self.setup.stepper
        is_plain = isinstance(stepper, CGStepper) and stepper.preconditioner is None
        return is_plain and self._shift == np.inf and not self.goal.follows_paper

    def stepper(self) -> Stepper:
        return self

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        """The solver's step, ended where the residual, a quadratic in the distance, meets the noise."""
        at_once, self._shift = self._chooses_mu and self._at_once(residual, rule, budget), shift
        if at_once:
            return at_once
        step = self.setup.stepper.step(residual, shift, rule, budget)
        if self.goal.follows_paper:
            return step
        space, image = self.iterate.operator.space, self.iterate.operator.apply(step.delta)
        after = residual.value - image
        a, b = space.dots(image, image), space.dots(after, image)
        room = np.maximum((_INSIDE * self._noise) ** 2 - space.dots(after, after), 0.0)
        if room.any():
            step.full_length = space.norms(step.delta)
            step.delta = step.delta * (
                1 - np.clip(blocks.ratio(room, b + np.sqrt(b * b + a * room)), 0.0, 1.0)
            )
        return step

    def _at_once(self, residual: Residual, rule: Rule, budget: Budget) -> InnerStep | None:
        """One step whose μ is chosen, column by column, to end at the noise. None if there is no such μ."""
        columns = []
        for j, noise in enumerate(self._noise):
            space, shift = Bidiagonalisation(self.iterate.operator, residual.value[:, j : j + 1]), None
            while shift is None or not _is_accepted(rule, j, *space.length_and_error(shift)):
                if not space.grow(budget):
                    return None
                shift = space.shift_for(_INSIDE * noise)
            columns.append((space.solution(shift)[:, 0], space.length_and_error(shift)[1], space.size, shift))
        steps, errors, iterations, shifts = map(np.array, zip(*columns, strict=True))
        never = np.zeros(len(columns), bool)
        return InnerStep(
            np.ascontiguousarray(steps.T), errors, 0 * errors, iterations, never, never, shift=shifts.min()
        )

    def at_start(self) -> Iterator[Verdict]:
        yield self.iterate.residual_norm <= self._noise, Status.NOISE

    def met(self, progress: Progress) -> Iterator[Verdict]:
        return self.at_start()

    def hopeless(self, progress: Progress) -> Iterator[Verdict]:
        iterate, rounding = self.iterate, self.iterate.operator.rounding
        last = self._shift < _LAST_SHIFT * iterate.operator.norm**2
        # After a step the gradient is the shift times Δ. Once that is rounding, least squares is reached.
        stationary = self._shift * progress.step_norm <= rounding * iterate.residual_norm
        exact = iterate.residual_norm <= 0.1 * rounding * iterate.size
        yield last | stationary | exact | (progress.step.iterations == 0), BELOW_LEAST_RESIDUAL


def _is_accepted(rule: Rule, column: int, length: float, error: float) -> bool:
    return bool(error <= rule.tolerance(np.array([column]), np.array([_INSIDE * length]))[0])
