"""The driver: solve for a block of columns, moving to the next set-up while some column falls short.

scale       `System` equilibrates M, and has its normal form for the iterative solvers
choose      `Chooser` picks a solver by the `Rules`
set up      a `Draft` has it set up, and then finds the null spaces with it and bounds σ
iterate     `Run` drives the proximal loop, and bounds the error after each step
report      the `Outcome` keeps the best that was reached for each column
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.operator import Operator
from .._algebra.status import OUT_OF_BUDGET, UNPROBED, RouteFailed
from .._proximal.run import Run
from .._proximal.setup import NullSpace, Setup
from .._proximal.stops.stop import Stop
from .._proximal.task import Block, Goal, Outcome, Record
from .._rank.basis import Basis
from .._rank.explicit import explicit_null_space
from .._runtime.budget import Budget, OutOfTime
from .._solvers.given_mu import is_preconditioned, unprobed, with_given_mu
from .._solvers.system import SolverOptions, System
from .setups import Search, Setups

# With a stop of the caller's own, the error estimate is a courtesy and its probe is kept short.
_COURTESY_ITERATIONS = 500
# From this many columns, a set-up's variant for blocks is tried first.
_WIDE_BLOCK = 8
# A guess that fits this many times worse than the start is not used. A rough one may fit badly and yet
# be near.
_POOR_GUESS = 1e3
# The answer is called zero only if x fits less than this share of d, and is shorter than this times ‖d‖/‖M‖.
_UNFITTED, _VANISHING = 2e-15, 1e-6


@dataclass(frozen=True)
class Driver:
    """Applies the pseudo-inverse of an operator, or of its adjoint."""

    setups: Setups
    adjoint: bool = False

    @classmethod
    def of(cls, operator: Operator, options: SolverOptions) -> Self:
        return cls(Setups(System(operator, options)))

    @property
    def system(self) -> System:
        return self.setups.system

    @property
    def operator(self) -> Operator:
        return self.system.operator.oriented(self.adjoint)

    def oriented(self, adjoint: bool) -> Self:
        return replace(self, adjoint=self.adjoint != adjoint)

    def search(self, columns: int, budget: Budget, verifies: bool = True) -> Search:
        return Search(self.setups, self.adjoint, columns, budget, verifies)

    def sharpest(self, budget: Budget, columns: int = 1) -> Setup:
        """The first set-up, with its bases and its bound on σ refined. Raises `RouteFailed`."""
        search = self.search(columns, budget)
        for setup in search:
            if setup.sharpened is None:
                return setup
        raise RouteFailed(search.failure)

    def null_space(self, budget: Budget, columns: int = 1) -> NullSpace:
        """With a `Basis`. Raises `RouteFailed` if that cannot be had."""
        setup = self.sharpest(budget, columns)
        return self.setups.once(
            ("null space", self.adjoint), lambda: explicit_null_space(self.operator, setup, budget), budget
        )

    def solve(self, block: Block, goal: Goal, budget: Budget) -> Outcome:
        inner, space = self.system.options.inner, self.operator.space
        outcome = Outcome.at_start(block, self.operator.held_shape[1], "cg" if inner == "auto" else inner)
        given = space.peaks(block.D) > 0
        if block.X0 is not None:
            given |= space.peaks(block.X0) > 0
        if not given.all():
            outcome.settle_at_zero(np.flatnonzero(~given), np.zeros(np.count_nonzero(~given)))
        pending = np.flatnonzero(given)
        if block.noise is not None and (exact := pending[block.noise[pending] == 0]).size:
            outcome.absorb(exact, self.solve(replace(block.narrowed(exact), noise=None), goal, budget))
            pending = np.setdiff1d(pending, exact)
        if pending.size and (goal.mu is not None or block.noise is not None):
            setup = self._with_given_mu(block, goal, budget, estimates=block.noise is None)
            self._attempt(setup, block, goal, budget, outcome, pending)
        elif pending.size:
            self._escalate(block, goal, budget, outcome, pending)
        return outcome

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]:
        """The iterates, for as long as the caller asks and the budget lasts."""
        if goal.mu is None:
            search = self.search(goal.columns, budget)
            setup = next(iter(search), None) or search.doubted or unprobed(self.operator, search.failure)
        else:
            setup = self._with_given_mu(block, goal, budget, estimates=False)
        run = Run(self.operator, setup, block, goal, [Stop])
        try:
            for progress in run.steps(budget):
                yield run.record(progress), run.iterate.X
                budget.check()
        except OutOfTime:
            return

    def _escalate(self, block: Block, goal: Goal, budget: Budget, outcome: Outcome, pending: ndarray) -> None:
        search, attempted = self.search(goal.columns, budget, goal.verifies), False
        wide = block.width >= _WIDE_BLOCK and not goal.follows_paper
        for setup in (one for found in search for one in (wide and found.for_blocks, found) if one):
            if _is_too_rough(setup, block.D, goal.rtol, self.operator.norm):  # its sharper form comes next
                continue
            taken, attempted = len(outcome.history), True
            pending = self._attempt(setup, block, goal, replace(budget, trial=search.trial), outcome, pending)
            ends = set(outcome.ends[pending])
            if not ends or OUT_OF_BUDGET in ends or goal.follows_paper:
                return
            if goal.rtol < 2 * EPS:  # no other set-up could meet that either
                return
            block = _carrying(block, outcome, goal)
            budget = budget.at_most(
                budget.iterations - sum(one.inner_iterations for one in outcome.history[taken:])
            )
        if not attempted:
            setup = search.doubted or search.unfinished(budget) or unprobed(self.operator, None)
            setup = replace(setup, failure=search.failure)
            pending = self._attempt(setup, block, goal, budget, outcome, pending)
        if search.is_out_of_time:  # a set-up that was cut short might have done better
            outcome.ends[pending] = OUT_OF_BUDGET if attempted else UNPROBED

    def _attempt(
        self, setup: Setup, block: Block, goal: Goal, budget: Budget, outcome: Outcome, pending: ndarray
    ) -> ndarray:
        """Run the pending columns on `setup`. Returns those that are still pending."""
        part = block.narrowed(pending)
        if part.X0 is not None and not (setup.right.present or goal.follows_paper or part.noise is not None):
            part = self._without_poor_starts(part)
        begun = part
        if part.guess is not None and goal.mu is None and part.noise is None:
            begun = self._from_the_guess(part, setup.right, budget)
        result = Run(self.operator, setup, begun, goal).to_end(budget)
        if part.noise is None and result.failed.any() and self.operator.has_adjoint:
            vanishing = np.flatnonzero(result.failed & self._answer_is_zero(part, setup, result))
            result.settle_at_zero(vanishing, self.operator.space.norms(part.D)[vanishing])
        outcome.absorb(pending, result)
        return pending[result.failed]

    def _from_the_guess(self, block: Block, null_space: NullSpace, budget: Budget) -> Block:
        """The answer keeps the null part of the start, so the guess gives only the rest."""
        assert block.guess is not None
        start, norms = np.zeros_like(block.guess) if block.X0 is None else block.X0, self.operator.space.norms
        if not null_space.present:
            guess = block.guess
        elif null_space.projector is None:
            return block
        else:
            try:
                guess = start + null_space.projector.removed_from(block.guess - start, budget)
            except (OutOfTime, RouteFailed):
                return block
        misfit = norms(block.D if block.X0 is None else self.operator.residual(block.D, start))
        is_better = norms(self.operator.residual(block.D, guess)) <= _POOR_GUESS * misfit
        return replace(block, X0=np.where(is_better, guess, start)) if is_better.any() else block

    def _without_poor_starts(self, block: Block) -> Block:
        """Where the answer is unique, a start that fits worse than zero only adds rounding."""
        assert block.X0 is not None
        norms = self.operator.space.norms
        poor = norms(self.operator.residual(block.D, block.X0)) >= norms(block.D)
        return replace(block, X0=None if poor.all() else np.where(poor, 0, block.X0))

    def _answer_is_zero(self, block: Block, setup: Setup, result: Outcome) -> ndarray:
        """Data orthogonal to the range has the answer 0, to which no relative estimate can come close."""
        operator, D, space = self.operator, block.D, self.operator.space
        gradient, data_norm = operator.adjoint.precise_product(D), space.norms(D)
        zero = space.peaks(gradient) == 0 if operator.compensates else data_norm == 0
        if setup.left.present and setup.failure is None:
            unfitted = space.norms(operator.apply(result.X)) <= _UNFITTED * data_norm
            if operator.entries is not None:
                cancels = (abs(gradient) <= 16 * EPS * (abs(operator.entries.adjoint.csr) @ abs(D))).all(
                    axis=0
                )
            else:
                cancels = space.norms(gradient) <= 4 * operator.rounding * data_norm
            zero |= (
                unfitted & cancels & ((result.size + result.error) * operator.norm <= _VANISHING * data_norm)
            )
        return zero if block.X0 is None else zero & (space.peaks(block.X0) == 0)

    def _with_given_mu(self, block: Block, goal: Goal, budget: Budget, estimates: bool) -> Setup:
        known, failure = None, None
        # On the ill-posed problems that noise is for, a probe would never end.
        if (estimates and goal.verifies) or (is_preconditioned(self.system) and block.noise is None):
            try:
                limited = budget.at_most(_COURTESY_ITERATIONS if goal.has_own_stop else np.inf)
                known = self.sharpest(limited, goal.columns)
            except RouteFailed as error:
                failure = error.failure
        constant = goal.mu is not None and goal.constant_mu
        try:
            return replace(
                with_given_mu(self.setups.kept, self.adjoint, known, constant, budget), failure=failure
            )
        except OutOfTime:
            return unprobed(self.operator, UNPROBED)
        except RouteFailed as error:
            return unprobed(self.operator, error.failure)


def _carrying(block: Block, outcome: Outcome, goal: Goal) -> Block:
    """The next set-up starts from what the last has reached, unless that is known to be far off."""
    is_of_use = (outcome.estimate < 1) | (not goal.verifies)
    if not is_of_use.any():
        return block
    return replace(block, guess=np.where(is_of_use, outcome.X, 0 if block.guess is None else block.guess))


def _is_too_rough(setup: Setup, D: ndarray, rtol: float, norm: float) -> bool:
    """Whether the data's null part would likely hold the error above rtol, unless the basis is refined."""
    left = setup.left
    if (
        setup.sharpened is None
        or not (isinstance(left.projector, Basis) and left.projector)
        or left.misprojections
    ):
        return False
    null_part, norms = blocks.norms(left.projector.shares(D)), left.projector.space.norms
    likely_size = norms(D) / norm * (norm / setup.sigma_min) ** 0.25
    return bool((left.leak * null_part > rtol * likely_size).any())
