"""The one chooser: the cheapest solver of the earliest stage, while its measured rate bears that out.

An iteration is given up when the work that it has left would take longer than a stronger solver. It then
stands in line again at its measured cost. The time limit plays no part, so a shorter one never leads to a
worse method.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

from .._algebra.blocks import block_cost
from .._algebra.status import INDEFINITE, LARGE_NULL_SPACE, NO_MEMORY, Failure, RouteFailed
from .._runtime.budget import Budget, Trial
from .cg import TRIAL_SECONDS, PlainCG
from .rules import LAST_RESORT, USUAL, Rules, Staged
from .solver import OUT_OF_THE_QUESTION, Cost, Solver

# The most that is spent on a second opinion about a precision limit or an unclear rank.
_SECOND_OPINION_SECONDS = 60.0
# A run is taken to need at least half as much again, whatever its rate. A failed trial then loses a third.
_STILL_TO_GO = 1.5
# A solver must cost this many times a low estimate of another before a better estimate is paid for.
_UNPRICED_SLACK = 2.0
# A factor that has been made is worth this much more work than a rival, since it counts the null vectors.
_FACTOR_GRACE_SECONDS = 1.0
_UNKNOWN = Cost(0.0, is_final=False)


@dataclass(eq=False)
class Offer:
    solver: Solver
    stage: int
    costs: Iterator[Cost]
    cost: Cost = _UNKNOWN
    trials: int = 0  #: in which it was given up

    @property
    def likely_seconds(self) -> float:
        return self.cost.seconds * (1 if self.cost.is_final else _UNPRICED_SLACK)

    def refine(self) -> None:
        try:
            self.cost = next(self.costs)
        except MemoryError:
            if self.solver.system.operator.space.is_distributed:  # the other processes cannot follow
                raise
            self.cost = Cost(inf)


@dataclass(frozen=True)
class GivenUp:
    """The end of a trial."""

    seconds: float  #: that the solver would have taken in all
    stage: int  #: of the rival


class Chooser:
    """One solve's way through the solvers."""

    def __init__(self, rules: Rules, columns: int, budget: Budget) -> None:
        self._rules, self._columns, self._budget = rules, columns, budget
        self._offers: list[Offer] = []
        self._unlisted = ["iterations", "factors", "supplied"]
        self._findings: set[Failure] = set()
        self._opinion: Solver | None = None  #: the last that gave an answer, which fell short
        self.given_up: GivenUp | None = None

    def _list(self, staged: Staged) -> None:
        self._offers += [
            Offer(solver, stage, solver.costs(self._columns, self._budget)) for stage, solver in staged
        ]

    def _list_more(self) -> bool:
        if self._unlisted:
            self._list(getattr(self._rules, self._unlisted.pop()))
            return True
        return False

    def next(self) -> Offer | None:
        """Raises `RouteFailed` for a solver that does not fit in memory, and then goes on with the rest."""
        offer = self._cheapest(self._open())
        # Listing the iterations examines M, which would take longer than a small factor.
        while (
            offer is None or offer.stage > USUAL or offer.cost.seconds > TRIAL_SECONDS
        ) and self._list_more():
            offer = self._cheapest(self._open(), TRIAL_SECONDS if self._unlisted else inf)
        if offer is not None:
            self._offers.remove(offer)
            if offer.cost.seconds == inf:
                raise RouteFailed(NO_MEMORY)
        return offer

    def _cheapest(self, offers: list[Offer], most: float = inf) -> Offer | None:
        """No cost is refined further than it takes to tell, nor beyond `most`."""
        while offers := [offer for offer in offers if self._is_affordable(offer)]:
            best = min(
                offers, key=lambda offer: (offer.cost.seconds == inf, offer.stage, offer.likely_seconds)
            )
            if best.cost.is_final or best.cost.seconds > most:
                return best
            best.refine()
        return None

    def _is_affordable(self, offer: Offer) -> bool:
        is_optional = self._opinion is not None and self._rules.system.options.inner == "auto"
        most = _SECOND_OPINION_SECONDS if is_optional else OUT_OF_THE_QUESTION.seconds / 2
        return offer.cost.seconds <= most or (offer.cost.seconds == inf and not is_optional)

    def _open(self) -> list[Offer]:
        offers = [offer for offer in self._offers if self._is_of_use(offer)]
        # A square matrix gets the normal equations only once its other iterations have had their turn.
        waiting = [
            one for one in offers if one.solver.inner != "direct" and not one.trials and one.stage == USUAL
        ]
        if self._rules.system.square and self._rules.system.operator.by_rows is not None:
            others = [
                one for one in waiting if not isinstance(one.solver, PlainCG) and self._is_affordable(one)
            ]
            return [
                one
                for one in offers
                if not (others and isinstance(one.solver, PlainCG) and not one.solver.energy)
            ]
        return offers

    def _is_of_use(self, offer: Offer) -> bool:
        solver, opinion = offer.solver, self._opinion
        if opinion is not None and (
            opinion.is_decisive
            or offer.stage == LAST_RESORT
            or (solver.strength < opinion.strength and not solver.is_decisive)
        ):
            return False
        if solver.awaits_large_null_space and LARGE_NULL_SPACE not in self._findings:
            return False
        return not (solver.energy and INDEFINITE in self._findings)

    def trial(self, offer: Offer) -> Trial:
        iteration, columns, runs = offer.cost.iteration_seconds, block_cost(self._columns), [0.0]
        is_factor, self.given_up = offer.solver.inner == "direct" and not offer.solver.is_user_supplied, None

        def goes_on(spent: float, predicted: float) -> bool:
            if spent <= runs[-1]:  # a search for null vectors takes many runs
                runs.append(spent)
            runs[-1] = spent
            total = max(predicted, _STILL_TO_GO * sum(runs)) * (1 if is_factor else 1 + columns)
            ahead = (total - sum(runs)) * iteration - _FACTOR_GRACE_SECONDS * is_factor
            if ahead <= 0 or offer.stage == LAST_RESORT:
                return True
            while self._list_more():
                pass
            rivals = [one for one in self._open() if one.stage < LAST_RESORT]
            rivals = [one for one in rivals if one.trials or one.solver.strength > offer.solver.strength]
            rival = self._cheapest(rivals, ahead / _UNPRICED_SLACK)
            if rival is None or ahead <= rival.likely_seconds:
                return True
            self.given_up = GivenUp(total * iteration, rival.stage)
            return False

        return offer.solver.trial(goes_on)

    def note_failure(self, offer: Offer, failure: Failure, given_up: GivenUp | None) -> None:
        if offer.solver.strength >= 2:  # the factors that were held in reserve take its place
            for other in self._offers:
                other.stage = min(other.stage, offer.stage) if other.solver.inner == "direct" else other.stage
        if given_up is not None:
            for weaker in self._offers if offer.solver.inner == "amg" else ():
                if weaker.solver.inner == "cg" and weaker.solver.energy == offer.solver.energy:
                    # Multigrid smooths as well, so where it is slow an iteration without it is no quicker.
                    weaker.cost = weaker.cost._replace(seconds=max(weaker.cost.seconds, given_up.seconds))
            # Doubling the cost each time keeps two slow solvers from taking turns for ever.
            offer.cost = offer.cost._replace(seconds=max(given_up.seconds, 2 * offer.cost.seconds))
            offer.stage, offer.trials = max(offer.stage, given_up.stage), offer.trials + 1
            self._offers.append(offer)
        elif failure is LARGE_NULL_SPACE:
            self._findings.add(failure)
            most = offer.solver.basis_pays
            self._offers = [
                one
                for one in self._offers
                if not (one.solver.needs_basis and 0 < one.solver.basis_pays <= most)
            ]
            for one in self._offers:
                if (
                    one.solver.needs_basis and one.solver.basis_pays
                ):  # each null vector costs it about as much as a column
                    one.costs, one.cost = one.solver.costs(self._columns + int(most), self._budget), _UNKNOWN
        elif failure is INDEFINITE and offer.solver.energy and not offer.solver.is_user_supplied:
            self._findings.add(failure)
            self._list(self._rules.if_indefinite)

    def note_shortfall(self, offer: Offer) -> None:
        """Its answer was imprecise or its rank unclear, so only a solver as strong is worth asking."""
        if not offer.solver.is_user_supplied:
            self._opinion = offer.solver
