"""Solve for a block of columns, moving to the next route while some column falls short."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.matrix import Matrix
from .._algebra.operator import Operator
from .._algebra.status import AT_PRECISION_LIMIT, OUT_OF_BUDGET, UNPROBED, RouteFailed
from .._krylov.head_start import HeadStart
from .._krylov.stepper import KrylovStepper
from .._routes.given_mu import needs_null_space, route_for_given_mu
from .._routes.route import Route
from .._runtime.budget import WORTH_A_THREAD, Budget, OutOfTime
from .evidence.certify_krylov import unprobed_route
from .ladder import Climb, Ladder
from .run import Run
from .stopping import run_to_end
from .task import Block, Goal, Outcome, Record

# With a stop of the caller's own, the error estimate is a courtesy and its probe is kept short.
_COURTESY_ITERATIONS = 500
_WORTH_SHARING = 8
# Relative to the largest. A shared search is not in factored form, and cannot see smaller ones.
_LEAST_SHARED_EIGENVALUE = 1e-13


@dataclass(frozen=True)
class Solver:
    """Applies the pseudo-inverse of a ladder's operator, or of its adjoint."""

    ladder: Ladder
    adjoint: bool = False

    @property
    def operator(self) -> Operator:
        return self.ladder.operator.adjoint if self.adjoint else self.ladder.operator

    def climb(self, columns: int, budget: Budget) -> Climb:
        return Climb(self.ladder, self.adjoint, columns, budget)

    def solve(self, block: Block, goal: Goal, budget: Budget) -> Outcome:
        inner = self.ladder.chooser.preferences.inner
        outcome = Outcome.at_start(block, self.operator.shape[1], "cg" if inner == "auto" else inner)
        given = blocks.peaks(block.D) > 0
        if block.X0 is not None:
            given |= blocks.peaks(block.X0) > 0
        if not given.all():
            outcome.settle_at_zero(np.flatnonzero(~given), np.zeros(np.count_nonzero(~given)))
        pending = np.flatnonzero(given)
        if block.noise is not None and (exact := pending[block.noise[pending] == 0]).size:
            outcome.absorb(exact, self.solve(replace(block.narrowed(exact), noise=None), goal, budget))
            pending = np.setdiff1d(pending, exact)
        if pending.size and (goal.mu is not None or block.noise is not None):
            route = self._route_for_given_mu(block, goal, budget, estimates=block.noise is None)
            self._attempt(route, block, goal, budget, outcome, pending)
        elif pending.size:
            self._escalate(block, goal, budget, outcome, pending)
        return outcome

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]:
        """The iterates, for as long as the caller asks and the budget lasts."""
        if goal.mu is None:
            climb = self.climb(goal.columns, budget)
            route = next(iter(climb), None) or climb.fallback or unprobed_route(self.operator, climb.failure)
        else:
            route = self._route_for_given_mu(block, goal, budget, estimates=False)
        run = Run(self.operator, route, block, goal, endless=True)
        try:
            for progress in run.steps(budget):
                yield run.record(progress), run.iterate.X
                budget.check()
        except OutOfTime:
            return

    def _escalate(self, block: Block, goal: Goal, budget: Budget, outcome: Outcome, pending: ndarray) -> None:
        climb = self.climb(goal.columns, budget)
        head_start = HeadStart(block.D, goal.rtol)
        plain = block.X0 is None and not (goal.follows_paper or goal.has_own_stop or self.adjoint)
        large = isinstance(self.operator, Matrix) and self.operator.csr.nnz >= WORTH_A_THREAD
        if (
            budget.spare_thread
            and goal.columns == block.width == 1
            and plain
            and large
            and budget.iterations == np.inf
        ):
            climb.head_start = head_start
        try:
            self._climb(climb, head_start, block, goal, budget, outcome, pending)
        finally:
            head_start.abandon()

    def _climb(
        self,
        climb: Climb,
        head_start: HeadStart,
        block: Block,
        goal: Goal,
        budget: Budget,
        outcome: Outcome,
        pending: ndarray,
    ) -> None:
        attempted = False
        for route in self._with_shared_searches(climb, block, goal):
            route = replace(route, stepper=head_start.taken_over_by(route.stepper))
            pending, attempted = self._attempt(route, block, goal, budget, outcome, pending), True
            ends = set(outcome.ends[pending])
            if not ends or OUT_OF_BUDGET in ends or goal.follows_paper:
                return
            climb.has_answer = ends == {AT_PRECISION_LIMIT}
            if climb.has_answer and (goal.rtol < 2 * EPS or not goal.may_escalate):
                return
            budget = budget.at_most(
                budget.iterations - sum(record.inner_iterations for record in outcome.history)
            )
        if not attempted:
            route = climb.fallback or unprobed_route(self.operator, climb.failure)
            self._attempt(route, block, goal, budget, outcome, pending)

    def _with_shared_searches(self, climb: Climb, block: Block, goal: Goal) -> Iterator[Route]:
        """Products are what a matrix-free solve pays for, so its columns first try to search together."""
        for route in climb:
            plain = isinstance(route.stepper, KrylovStepper) and route.stepper.preconditioners is None
            wide = block.width >= _WORTH_SHARING and not (goal.follows_paper or self.operator.compensates)
            tame = (route.smallest / self.operator.norm) ** route.power > _LEAST_SHARED_EIGENVALUE
            if plain and wide and tame and route.assembled is None:
                assert isinstance(route.stepper, KrylovStepper)
                yield replace(route, stepper=replace(route.stepper, shares=True))
            yield route

    def _attempt(
        self, route: Route, block: Block, goal: Goal, budget: Budget, outcome: Outcome, pending: ndarray
    ) -> ndarray:
        """Run the pending columns on `route`. Returns those that are still pending."""
        part = block.narrowed(pending)
        if part.X0 is not None and not (route.right.present or goal.follows_paper or part.noise is not None):
            part = self._without_poor_starts(part)
        result = run_to_end(Run(self.operator, route, part, goal), budget)
        if part.noise is None and result.failed.any():
            vanishing = np.flatnonzero(result.failed & self._answer_is_zero(part, route, result))
            result.settle_at_zero(vanishing, blocks.norms(part.D)[vanishing])
        outcome.absorb(pending, result)
        return pending[result.failed]

    def _without_poor_starts(self, block: Block) -> Block:
        """Where the answer is unique, a start that fits worse than zero only adds rounding."""
        assert block.X0 is not None
        poor = blocks.norms(self.operator.residual(block.D, block.X0)) >= blocks.norms(block.D)
        return replace(block, X0=None if poor.all() else np.where(poor, 0, block.X0))

    def _answer_is_zero(self, block: Block, route: Route, result: Outcome) -> ndarray:
        """Data orthogonal to the range has the answer 0, to which no relative estimate can come close."""
        operator, D = self.operator, block.D
        gradient, data_norm = operator.adjoint.precise_product(D), blocks.norms(D)
        zero = blocks.peaks(gradient) == 0 if operator.compensates else data_norm == 0
        if route.left.present and route.doubt is None:
            unfitted = blocks.norms(operator.apply(result.X)) <= 2e-15 * data_norm
            if isinstance(operator, Matrix):
                cancels = (abs(gradient) <= 16 * EPS * (abs(operator.adjoint.csr) @ abs(D))).all(axis=0)
            else:
                cancels = blocks.norms(gradient) <= 4 * operator.rounding * data_norm
            zero |= unfitted & cancels & ((result.size + result.error) * operator.norm <= 1e-6 * data_norm)
        return zero if block.X0 is None else zero & (blocks.peaks(block.X0) == 0)

    def _route_for_given_mu(self, block: Block, goal: Goal, budget: Budget, estimates: bool) -> Route:
        known, doubt = None, None
        # On the ill-posed problems that noise is for, a probe would never end.
        if estimates or (needs_null_space(self.ladder) and block.noise is None):
            patience = _COURTESY_ITERATIONS if goal.has_own_stop else np.inf
            climb = self.climb(goal.columns, budget.at_most(patience))
            for route in climb:
                known = route
                if route.sharpened is None:
                    break
            doubt = None if known else climb.failure if climb.doubted is None else climb.doubted.doubt
        constant = goal.mu is not None and goal.constant_mu
        try:
            route = route_for_given_mu(self.ladder, self.adjoint, known, constant, budget)
        except (OutOfTime, RouteFailed) as error:
            return unprobed_route(
                self.operator, error.failure if isinstance(error, RouteFailed) else UNPROBED
            )
        return replace(route, doubt=doubt)
