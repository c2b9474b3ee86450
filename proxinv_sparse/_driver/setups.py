"""The set-ups of one operator, each made once when a solve first needs it, and shared by all its threads."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import TypeVar

from numpy import ndarray

from .._algebra.blocks import block_cost
from .._algebra.recovery.recovered import DOUBLE_PRECISION, Recovered
from .._algebra.status import (
    DROWNED,
    INDEFINITE,
    NO_MEMORY,
    TOO_SLOW,
    UNPROBED,
    Failure,
    NoAdjoint,
    RouteFailed,
    Status,
)
from .._proximal.setup import Setup
from .._rank.doubts import STRAY_RCOND, stray_lines, with_advice
from .._rank.padded import without_padding
from .._rank.sigma import with_sharper_bound
from .._runtime.budget import PROBE, Budget, OutOfTime, Trial
from .._runtime.once import Once
from .._solvers.assembled import FoundEntries
from .._solvers.choose import Chooser, GivenUp, Offer
from .._solvers.factors import Direct
from .._solvers.given_mu import Kept
from .._solvers.rules import Rules
from .._solvers.system import System
from .border import without_border
from .declared import honouring, misfit_of
from .prepare import Draft

T = TypeVar("T")
# A set-up that took the whole budget would leave the caller with no iterate at all.
_SET_UP_SHARE, _SET_UP_ITERATIONS = 0.8, 4


@dataclass(frozen=True)
class _Failed:
    """Kept in place of the exception, which would hold the frames of a large set-up."""

    failure: Failure
    null_vectors: ndarray | None = None
    given_up: GivenUp | None = None


class Setups:
    def __init__(self, system: System) -> None:
        self.system, self._once = system, Once()
        self.kept = Kept(system, FoundEntries(system))
        self.latest: Setup | None = None  #: the last that gave an answer
        #: For a number of columns, the set-up with which an unhindered search began, and so always would.
        self.openings: dict[int, Setup] = {}

    def once(self, key: Hashable, make: Callable[[], T], budget: Budget) -> T:
        """What `make` returns, or the `RouteFailed` that it raised."""
        if isinstance(made := self.outcome(key, make, budget), _Failed):
            raise RouteFailed(made.failure)
        return made

    def outcome(
        self, key: Hashable, make: Callable[[], T], budget: Budget, chooser: Chooser | None = None
    ) -> T | _Failed:
        def attempted() -> T | _Failed:
            try:
                return make()
            except RouteFailed as error:
                return _Failed(error.failure, error.null_vectors, chooser.given_up if chooser else None)

        try:
            return self._once(key, attempted, budget)
        except MemoryError:  # not kept, since memory may be free next time
            if self.system.operator.space.is_distributed:  # the other processes cannot follow
                raise
            return _Failed(NO_MEMORY)

    def made(self, key: Hashable) -> Setup | None:
        return self._once.made.get(key)


class Search:
    """One solve's way through the set-ups. Iterating gives those whose answers have an error estimate."""

    def __init__(
        self, setups: Setups, adjoint: bool, columns: int, budget: Budget, verifies: bool = True
    ) -> None:
        self._setups, self._adjoint, self._verifies = setups, adjoint, verifies
        self._budget = replace(
            budget.share(_SET_UP_SHARE), iterations=_SET_UP_ITERATIONS * budget.iterations, phase=PROBE
        )
        # Loads that come one at a time cost as much as a far wider block.
        columns = max(columns, 1 + round((setups.system.options.solves - 1) / (block_cost(2) - 1)))
        self._columns = 8 ** (
            (2 * columns - 1).bit_length() // 3
        )  # solves of about one size share their trials
        self._is_hindered = False  # by a lack of time or memory, which another solve may not have
        self._failure = TOO_SLOW
        self.doubted: Setup | None = None  #: one that steps, but whose answers have no estimate
        self.is_out_of_time = False
        self.trial: Trial | None = None  #: for the solve itself to make, if no probe has
        self._draft: Draft | None = None  #: the last that was made for the operator itself

    def unfinished(self, budget: Budget) -> Setup | None:
        """The solver that was being probed when the time ran out. It may still improve on the start."""
        with suppress(OutOfTime, RouteFailed):
            if self.is_out_of_time and self._draft and (setup := self._draft.unverified(budget)):
                return setup.oriented(self._adjoint)
        return None

    @property
    def failure(self) -> Failure:
        """Why there is no further set-up."""
        failure = (self.doubted and self.doubted.failure) or (
            UNPROBED if self.is_out_of_time else self._failure
        )
        return with_advice(failure, self._setups.system.operator)

    def __iter__(self) -> Iterator[Setup]:
        setups, budget = self._setups, self._budget
        try:
            for setup in self._from_the_opening():
                with suppress(RouteFailed):
                    while setup.failure is None:
                        setups.latest = setup
                        yield setup.oriented(self._adjoint)
                        if setup.sharpened is None:
                            break
                        setup = setups.once(id(setup), partial(setup.sharpened, budget), budget)
                    else:
                        self.doubted = setup.oriented(self._adjoint)
        except OutOfTime:
            self.is_out_of_time = True
        except RouteFailed as error:
            self._failure = error.failure

    def _once(self, key: Hashable, make: Callable[[], T]) -> T:
        return self._setups.once(key, make, self._budget)

    def _from_the_opening(self) -> Iterator[Setup]:
        """Nothing is priced again for a solve that the opening serves."""
        openings = self._setups.openings
        if (opening := openings.get(self._columns) if self._verifies else None) is not None:
            yield opening
        for k, setup in enumerate(self._under_the_right_cut(self._setups.system, self._setups.kept.entries)):
            if k == 0 and setup.failure is None and self._verifies and not self._is_hindered:
                openings.setdefault(self._columns, setup)
            if setup is not opening:
                yield setup

    def _under_the_right_cut(self, system: System, entries: FoundEntries | None = None) -> Iterator[Setup]:
        """Stray lines and a declared null space may each raise it."""

        def setups_at(rcond: float | None) -> Iterator[Setup]:
            def rules() -> Rules:
                if rcond == system.options.rcond:
                    own, found = system, entries
                else:
                    own = System(system.operator, replace(system.options, rcond=rcond))
                    found = entries and FoundEntries(own)
                return Rules(own, None if own.operator.space.is_distributed else found)

            return self._in_square_form(self._once((system, rcond), rules))

        matrix, is_settled = system.operator.by_rows, system.truncates or system.options.sigma_min
        if system is self._setups.system and (misfit := misfit_of(system)):
            yield from honouring(system, misfit, setups_at, self._once, self._budget)
        elif matrix is not None and not is_settled and (failure := stray_lines(matrix)):
            if (without := next(setups_at(STRAY_RCOND), None)) is None:
                raise RouteFailed(failure)
            nullity, setups = without.nullity(matrix.shape), setups_at(None)
            first = None if nullity is None else next(setups, None)
            if first is not None and first.nullity(matrix.shape) == nullity:  # the rank does not hang on them
                yield from chain([first], setups)
            else:
                yield replace(without, failure=failure)
        else:
            if system is self._setups.system:
                make = partial(without_border, system, self._under_the_right_cut, self._budget)
                if isinstance(setup_apart := self._setups.outcome("border", make, self._budget), Setup):
                    yield setup_apart
            yield from setups_at(system.options.rcond)

    def _in_square_form(self, rules: Rules) -> Iterator[Setup]:
        """A few extra rows or columns do not cost a matrix the solvers of its square part."""
        if rules.system.padded is not None:
            (square, kept), wide = rules.system.padded, rules.system.wide
            for setup in self._chosen(self._once(square, partial(Rules, square))):
                if setup.failure is None:
                    unpadded = partial(setup.mapped, partial(without_padding, kept))
                    yield self._once((square, id(setup)), lambda: unpadded().oriented(wide))  # noqa: B023
        yield from self._chosen(rules)

    def _chosen(self, rules: Rules) -> Iterator[Setup]:
        chooser, found = Chooser(rules, self._columns, self._budget), dict[System, ndarray]()
        while offer := self._next(chooser):
            solver = offer.solver
            if self._budget.watch:
                self._budget.watch.began(f"setting up {solver.method}")
            if isinstance(solver, FoundEntries):
                for setup in self._on_entries(solver):
                    yield setup
                    chooser.note_shortfall(offer)
                continue
            made = self._made(rules.system, chooser, offer, found.get(solver.system))
            if isinstance(made, _Failed):
                self._note(rules.system, offer, made.failure)
                chooser.note_failure(offer, made.failure, made.given_up)
                if made.null_vectors is not None:
                    found[solver.system] = made.null_vectors
            elif not (made.failure and solver.is_user_supplied):
                self.trial = None if made.sigma_min else chooser.trial(offer)
                yield made
                if self.trial and (chooser.given_up or solver.is_user_supplied):
                    chooser.note_failure(offer, TOO_SLOW, chooser.given_up)
                else:
                    chooser.note_shortfall(offer)
                self.trial = None

    def _next(self, chooser: Chooser) -> Offer | None:
        while True:
            try:
                return chooser.next()
            except RouteFailed as error:
                self._is_hindered, self._failure = True, error.failure

    def _made(self, system: System, chooser: Chooser, offer: Offer, found: ndarray | None) -> Setup | _Failed:
        """A hierarchy or a factor is kept for all solves. Other outcomes serve solves of like width."""
        solver, setups, budget = offer.solver, self._setups, self._budget

        is_own = system.operator is setups.system.operator
        may_skip = is_own and not self._verifies and not isinstance(solver, Direct)

        def make() -> Setup:
            draft = Draft(system, solver, self._columns, chooser.trial(offer), budget)
            self._draft = draft if is_own else None
            if may_skip and (setup := draft.unverified(budget)):
                return setup
            setup = draft.verified(found, budget)
            return (
                setup if system.matrix else _unless_drowned(system, setup, system.operator.rounding, budget)
            )

        key = solver, self._columns >= solver.many_columns, may_skip
        if (kept := setups.made(key)) is not None:
            return kept
        made = setups.outcome((solver, self._columns, offer.trials, may_skip), make, budget, chooser)
        return made if isinstance(made, _Failed) or solver.inner == "cg" else self._once(key, lambda: made)

    def _note(self, system: System, offer: Offer, failure: Failure) -> None:
        self._is_hindered |= failure is NO_MEMORY
        if offer.solver.is_user_supplied:
            return
        if failure is INDEFINITE and system.options.structure == "psd":
            raise ValueError("structure='psd' was declared, but M has eigenvalues of both signs")
        if self._failure is TOO_SLOW and (failure.status is Status.RANK_UNCLEAR or failure is NO_MEMORY):
            self._failure = failure

    def _on_entries(self, solver: FoundEntries) -> Iterator[Setup]:
        try:
            for entries, system in solver.findings(self._budget):
                if entries.is_faithful:
                    setups = self._under_the_right_cut(system)
                else:
                    setups = self._chosen(self._once(system, partial(Rules, system, only_supplied=True)))
                for setup in setups:
                    yield self._once(
                        (solver, id(setup)), partial(self._of_operator, solver.system, entries, setup)
                    )
        except MemoryError:
            self._is_hindered, self._failure = True, NO_MEMORY

    def _of_operator(self, system: System, entries: Recovered, setup: Setup) -> Setup:
        if setup.right.present and not system.operator.has_adjoint:  # its rounding could not be measured
            raise NoAdjoint
        if not entries.is_faithful:
            return setup.mapped(
                partial(replace, method=f"{setup.method}, whose entries were found from products")
            )
        setup = _unless_drowned(system, setup, entries.uncertainty, self._budget)
        return setup.mapped(
            partial(replace, entries=entries, method=f"{setup.method}, on {FoundEntries.method}")
        )


def _unless_drowned(system: System, setup: Setup, rounding: float, budget: Budget) -> Setup:
    """An operator that rounds worse than double precision cannot tell so small a singular value from zero."""
    operator = system.operator
    if (
        operator.rounding <= DOUBLE_PRECISION * operator.norm
        or setup.failure
        or setup.sigma_min > 2 * rounding
    ):
        return setup
    setup = with_sharper_bound(setup, operator, budget)
    return setup if setup.sigma_min > 2 * rounding else replace(setup, failure=DROWNED)
