"""The routes for one operator, cheapest first. Each is set up once, when a solve first needs it."""

import os
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, TypeVar

from .._algebra.matrix import Matrix
from .._algebra.matrix_free import MatrixFree
from .._algebra.operator import Operator
from .._algebra.status import (
    CROWDED,
    DROWNED,
    INDEFINITE,
    LARGE_NULL_SPACE,
    NO_MEMORY,
    SINGULAR,
    TOO_SLOW,
    UNPROBED,
    VAST_NULL_SPACE,
    Failure,
    RouteFailed,
)
from .._factors.superlu import Singular
from .._krylov.head_start import HeadStart
from .._krylov.systems import NotSemidefinite
from .._routes.augmented import Unresolved
from .._routes.choice import AssemblyPlan, AugmentedPlan, Chooser, KrylovPlan, Plan, Preferences, SquarePlan
from .._routes.rank import RankRule
from .._routes.route import Route
from .._runtime.budget import Budget, OutOfTime
from .._runtime.memory import available_memory
from .evidence.certify_factor import certify_augmented, certify_square
from .evidence.certify_krylov import Hints, certify_krylov

T = TypeVar("T")

# A set-up that took the whole budget would leave the caller with no iterate at all.
_SET_UP_SHARE, _SET_UP_ITERATIONS = 0.65, 4
# The most that is spent on a second opinion about a precision limit or an unclear rank.
_SECOND_OPINION_SECONDS = 60.0
# An operator that rounds worse than this is not the matrix of its columns.
_FAITHFUL_ASSEMBLY = 1e-14


class Ladder:
    def __init__(
        self,
        operator: Operator,
        preferences: Preferences,
        rcond: float | None,
        hints: Hints,
        declared: bool,
        inherited: KrylovPlan | None = None,
    ) -> None:
        """`declared` says that the caller called M semidefinite. `inherited` is tried first."""
        self.operator, self.chooser = operator, Chooser(operator, preferences)
        self.rcond, self.hints, self.declared, self.inherited = rcond, hints, declared, inherited
        self.latest: Route | None = None  #: the last route that gave an answer
        self._made: dict[Any, Any] = {}
        self._lock, self._process = threading.RLock(), os.getpid()

    def once(self, key: Any, make: Callable[[], T], budget: Budget) -> T:
        """What `make` returns, or how it failed. Threads wait for the one that is making it."""
        if key not in self._made:
            if self._process != os.getpid():  # a fork copies a lock, but not the thread that holds it
                self._lock, self._process = threading.RLock(), os.getpid()
            while not self._lock.acquire(timeout=0.05):
                budget.check()
            try:
                if key not in self._made:
                    self._made[key] = _result_or_failure(make)
            finally:
                self._lock.release()
        made = self._made[key]
        if isinstance(made, Failure):
            raise RouteFailed(made)
        return made

    def rank(self, budget: Budget) -> RankRule:
        return self.once("rank", lambda: RankRule.of(self.operator, self.rcond), budget)

    def route(self, plan: Plan, budget: Budget, head_start: HeadStart | None) -> Route:
        # A hierarchy or a factor that worked is worth keeping, however patient the next caller is.
        keeps = plan.inner != "cg" and plan.name
        if keeps and keeps in self._made:
            return self._made[keeps]
        route = self.once(
            (plan.name, getattr(plan, "patience", None)),
            lambda: self._certify(plan, budget, head_start),
            budget,
        )
        return self._made.setdefault(keeps, route) if keeps else route

    def _certify(self, plan: Plan, budget: Budget, head_start: HeadStart | None) -> Route:
        operator, rank = self.operator, self.rank(budget)
        if isinstance(plan, KrylovPlan):
            return certify_krylov(operator, plan, rank, self.hints, budget, head_start)
        assert isinstance(operator, Matrix)
        if isinstance(plan, SquarePlan):
            return certify_square(operator, rank, self.declared, self.chooser.square_fill, budget)
        return certify_augmented(operator, rank, budget)

    def assembled(self, budget: Budget) -> "Ladder":
        """The ladder of a matrix-free operator's entries."""

        def assemble() -> Ladder:
            assert isinstance(self.operator, MatrixFree)
            matrix = self.operator.assembled(available_memory() / 200, budget)
            preferences = replace(self.chooser.preferences, nearby=None, approximate_inverse=None)
            return Ladder(matrix, preferences, self.rcond, self.hints, self.declared)

        return self.once("assembly", assemble, budget)

    def bequest(self) -> tuple[KrylovPlan | None, Any]:
        """What a matrix with other values may try first: a plan, and candidate null vectors."""
        route = self.latest
        if route is None:
            return self.inherited, None
        side = route.left if self.operator.shape[0] < self.operator.shape[1] else route.right
        dense = None if side.basis is None else side.basis.dense
        return route.reuse and replace(route.reuse, name="inherited", borrows=True), dense


def _result_or_failure(make: Callable[[], T]) -> T | Failure:
    try:
        return make()
    except RouteFailed as error:
        return error.failure
    except NotSemidefinite:
        return INDEFINITE
    except Singular:
        return SINGULAR
    except Unresolved:
        return CROWDED
    except MemoryError:
        return NO_MEMORY


class Climb:
    """One solve's way up a ladder. Iterating gives the routes that can vouch for an answer."""

    def __init__(self, ladder: Ladder, adjoint: bool, columns: int, budget: Budget) -> None:
        self.ladder, self.adjoint = ladder, adjoint
        self.budget = replace(budget.share(_SET_UP_SHARE), iterations=_SET_UP_ITERATIONS * budget.iterations)
        # Solves of about the same size share their plans, and so their set-up.
        self.columns = 8 ** ((2 * columns - 1).bit_length() // 3) if columns > 1 else 1
        self.doubted: Route | None = None
        self.failure = TOO_SLOW  #: why there is no route, if there is none
        self.has_answer = False  #: set by the solve once only a more precise route would help
        self.head_start: HeadStart | None = None  #: set by a solve that has a thread to spare
        self._ruled_out: set[Failure] = set()
        self._deficient = False

    def __iter__(self) -> Iterator[Route]:
        for route in self._routes(self.ladder):
            yield route.adjoint if self.adjoint else route

    @property
    def fallback(self) -> Route | None:
        return self.doubted.adjoint if self.adjoint and self.doubted else self.doubted

    def _routes(self, ladder: Ladder) -> Iterator[Route]:
        old = ladder.inherited
        inherited = [old] if old is not None and (ladder.chooser.semidefinite or not old.energy) else []
        for plan in chain(inherited, ladder.chooser.plans(self.columns)):
            if self._is_futile(plan):
                continue
            try:
                if isinstance(plan, AssemblyPlan):
                    yield from self._routes(ladder.assembled(self.budget))
                else:
                    yield from self._rungs(ladder, plan)
            except OutOfTime:
                self.failure = UNPROBED
                if self.budget.expired():
                    return
            except RouteFailed as error:
                self._note(ladder, plan, error.failure)

    def _rungs(self, ladder: Ladder, plan: Plan) -> Iterator[Route]:
        try:
            route = ladder.route(plan, self.budget, self.head_start)
        except BaseException:
            if self.head_start is not None:
                self.head_start.abandon()
            raise
        while True:
            if ladder is not self.ladder:
                route = self._of_assembled(route, ladder.operator)
            if route.doubt is not None:
                if not plan.borrows:
                    self.doubted = route
                return
            self._deficient = route.right.present and route.left.present
            self.ladder.latest = route
            yield route
            sharpen = route.sharpened
            if sharpen is None:
                return
            route = ladder.once((plan.name, id(route)), lambda: sharpen(self.budget), self.budget)  # noqa: B023

    def _of_assembled(self, route: Route, matrix: Operator) -> Route:
        operator = self.ladder.operator
        if operator.rounding <= _FAITHFUL_ASSEMBLY * operator.norm:
            return replace(route, assembled=matrix)
        uncertainty = 3 * operator.rounding
        doubt = route.doubt or (
            DROWNED if route.smallest <= 2 * uncertainty and not route.sharpened else None
        )
        return replace(route, assembled=matrix, uncertainty=uncertainty, doubt=doubt)

    def _is_futile(self, plan: Plan) -> bool:
        if (self.has_answer or self.doubted) and (plan.last_resort or plan.seconds > _SECOND_OPINION_SECONDS):
            return True
        if isinstance(plan, KrylovPlan):
            too_large = LARGE_NULL_SPACE in self._ruled_out and plan.basis_limit > 0 and not plan.last_resort
            beyond_reach = plan.inner != "amg" or VAST_NULL_SPACE in self._ruled_out
            return (plan.energy and INDEFINITE in self._ruled_out) or (too_large and beyond_reach)
        deficient = self._deficient or LARGE_NULL_SPACE in self._ruled_out
        return deficient and not isinstance(plan, AugmentedPlan | AssemblyPlan)

    def _note(self, ladder: Ladder, plan: Plan, failure: Failure) -> None:
        if plan.borrows:  # the fault may lie with the preconditioner
            return
        if failure is INDEFINITE and ladder.declared:
            raise ValueError("structure='psd' was declared, but M has eigenvalues of both signs")
        self._ruled_out |= {failure, LARGE_NULL_SPACE} if failure is VAST_NULL_SPACE else {failure}
        if self.failure is TOO_SLOW and failure in (CROWDED, NO_MEMORY):
            self.failure = failure
