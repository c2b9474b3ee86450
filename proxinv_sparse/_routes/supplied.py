"""CG with a preconditioner that was not made from M: the caller's, or that of M's earlier values."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from .._algebra.matrix import Matrix
from .._algebra.operator import Operator
from .._algebra.step import Residual
from .._krylov.cg import ConjugateGradients
from .._krylov.stepper import CGStepper
from .._krylov.systems import EnergySystem, PrimalSystem
from .._preconditioners import PRECONDITIONERS
from .._preconditioners.normal import normal_matrix
from .._preconditioners.preconditioner import Preconditioner, Prepared, Work
from .._runtime.budget import Budget
from .._runtime.lazy import lazy
from .certified import Certified
from .cg import MOST_NULL_VECTORS, CGRoute, is_gradient_like
from .route import Attempt, Price, Tier
from .subject import Subject

# The caller's preconditioner gets this many iterations before it is weighed against our own routes.
_BENEFIT_OF_THE_DOUBT = 60
# The relative residual at which plain CG has won its race against it.
_RACE_ENDS = 1e-9
# What probe and data take with a nearby matrix's factor, and the more with multigrid on it or its square.
_NEARBY_ITERATIONS, _INEXACT_SLOWDOWN, _SQUARED_SLOWDOWN = 40, 2.5, 100


class _Supplied(CGRoute):
    tier, is_foreign = Tier.GIVEN, True

    def __init__(self, subject: Subject, energy: bool) -> None:
        super().__init__(subject)
        self.energy = energy

    def serves(self, inner: str) -> bool:
        return True

    @property
    def strength(self) -> float:
        """What products alone can estimate is no rival to what the caller knows."""
        return 0 if self.subject.matrix else 0.25

    @property
    def most_null_vectors(self) -> int:
        return MOST_NULL_VECTORS["amg"]

    def prices(self, columns: int, budget: Budget) -> Iterator[Price]:
        """They are tried in the order in which they are listed."""
        yield Price(0.0, iteration_seconds=3 * self.subject.product_seconds)

    def prepare(self, attempt: Attempt) -> Certified:
        trial = attempt.trial
        race = None if self.subject.matrix else _PlainRace(self.subject, attempt.budget)

        def lenient(spent: float, predicted: float) -> bool:
            if spent < _BENEFIT_OF_THE_DOUBT:
                return True
            return (trial is None or trial(spent, predicted)) and not (race and race.ends_within(spent))

        return super().prepare(replace(attempt, trial=lenient if trial or race else None))


class _PlainRace:
    """No price says what CG takes on an operator, so it runs beside a slow preconditioner, at half pace."""

    def __init__(self, subject: Subject, budget: Budget) -> None:
        self._subject, self._budget = subject, budget

    @lazy
    def _cg(self) -> ConjugateGradients:
        tall = self._subject.tall
        stepper = CGStepper(EnergySystem if self._subject.semidefinite else PrimalSystem, tall)
        return stepper.begin(Residual(tall.apply(tall.random(1, "race"))), 0.0, self._budget)

    def ends_within(self, iterations: float) -> bool:
        cg = self._cg
        while not (cg.stuck[0] or cg.relative_residuals()[0] < _RACE_ENDS) and 2 * cg.iteration < iterations:
            self._budget.check()
            cg.advance(iterations / 2)
        return bool(cg.relative_residuals()[0] < _RACE_ENDS)


class Reused(_Supplied):
    @classmethod
    def offered(cls, subject: Subject) -> Iterator[Self]:
        old = subject.preferences.reusable
        if old is not None and (subject.semidefinite or not old.energy):
            route = cls(subject, old.energy)
            route.inner, route.words = old.inner, old.words
            yield route

    def graph(self) -> Matrix | None:
        return self.subject.matrix if self.energy else None

    def preconditioner(self, budget: Budget) -> Prepared:
        assert self.subject.preferences.reusable is not None
        return self.subject.preferences.reusable.prepared

    def prepare(self, attempt: Attempt) -> Certified:
        old = self.subject.preferences.reusable
        assert old is not None
        found = CGRoute.prepare(self, replace(attempt, trial=lambda spent, _: spent < old.most_iterations))
        # An aged set-up is still judged against what it took when new.
        return found.mapped(lambda one: replace(one, reusable=old))


class FromNearbyMatrix(_Supplied):
    @classmethod
    def offered(cls, subject: Subject) -> Iterator[Self]:
        nearby = subject.preferences.nearby
        if nearby is not None:
            if subject.semidefinite and nearby.semidefinite_diagonal is not None:
                yield cls(subject, energy=True)
            yield cls(subject, energy=False)

    def graph(self) -> Matrix:
        return self._source

    @lazy
    def _source(self) -> Matrix:
        nearby = self.subject.preferences.nearby
        assert nearby is not None
        return nearby if self.energy else normal_matrix(nearby.oriented(self.subject.wide))

    def certified(self, attempt: Attempt) -> Iterator[Certified]:
        subject, nearby = self.subject, self.subject.preferences.nearby
        assert nearby is not None
        smooth = self.energy or is_gradient_like(nearby.oriented(subject.wide))
        self._chosen = chosen = attempt.once(
            (self, "kind"), lambda: cheapest_preconditioner(subject, self._source, smooth, attempt.budget)
        )
        self.inner = chosen.inner
        self.words = (
            f"CG{'' if self.energy else ' on the normal equations'} with {chosen.words} of a nearby matrix"
        )
        return super().certified(attempt)

    def preconditioner(self, budget: Budget) -> Prepared | None:
        return self._chosen.build(
            _missing_shift(self.subject.operator, self._source) if self.energy else 0.0, budget
        )


class ApproximateInverse(_Supplied):
    words = "CG with the caller's preconditioner"

    @classmethod
    def offered(cls, subject: Subject) -> Iterator[Self]:
        inverse = subject.preferences.approximate_inverse
        if inverse is not None:
            yield cls(subject, subject.semidefinite and inverse.semidefinite_diagonal is not None)

    def preconditioner(self, budget: Budget) -> Prepared:
        inverse = self.subject.preferences.approximate_inverse
        assert inverse is not None
        return Prepared.of_map(inverse.apply) if self.energy else squared(inverse.oriented(self.subject.wide))


class OfNormalEquations(_Supplied):
    """A semidefinite operator is near (MᴴM)⁻¹, and any other is an N that makes M N well conditioned."""

    words = "CG on the normal equations with the caller's preconditioner"

    @classmethod
    def offered(cls, subject: Subject) -> Iterator[Self]:
        given = subject.preferences.of_normal
        if given is not None and given.shape[0] == min(subject.operator.shape):
            yield cls(subject, energy=False)

    def preconditioner(self, budget: Budget) -> Prepared | None:
        subject, given = self.subject, self.subject.preferences.of_normal
        assert given is not None
        if given.entries is None:
            return squared(given) if given.semidefinite_diagonal is None else Prepared.of_map(given.apply)
        damping = (subject.preferences.smallest / subject.operator.norm) ** 2 * given.norm
        return cheapest_preconditioner(subject, given.entries, True, budget).build(damping, budget)


def squared(inverse: Operator) -> Prepared:
    return Prepared.of_map(lambda G: inverse.apply(inverse.adjoint.apply(G)))


def cheapest_preconditioner(subject: Subject, A: Matrix, smooth: bool, budget: Budget) -> Preconditioner:
    """Multigrid or a factor of A, as `inner` says. A is `smooth` unless it squares a rough matrix."""
    asked, near_null = (
        subject.preferences.inner,
        None if subject.wide else subject.preferences.near_null_space,
    )
    allowed = (asked,) if asked in ("amg", "direct") else ("amg", "direct")
    kinds = [kind(A, near_null) for kind in PRECONDITIONERS if kind.inner in allowed]

    def seconds(kind: Preconditioner, work: Work) -> float:
        slowdown = 1 if kind.inner == "direct" else _INEXACT_SLOWDOWN if smooth else _SQUARED_SLOWDOWN
        iteration = work.application_seconds + subject.product_seconds
        return work.set_up_seconds + iteration * _NEARBY_ITERATIONS * slowdown

    best, least = kinds[0], np.inf
    for kind in kinds if len(kinds) > 1 else ():
        for work in kind.works(budget):
            if not seconds(kind, work) < least:
                break
        else:
            best, least = kind, seconds(kind, work)
    return best


def _missing_shift(operator: Operator, nearby: Matrix) -> float:
    """The constant's energy in M, if `nearby` all but lacks it, as a stiffness lacks the mass term."""
    ones = np.ones((nearby.shape[0], 1), operator.dtype)
    wanted, own = (A.apply(ones).real.mean() / A.norm for A in (operator, nearby))
    return float(wanted * nearby.norm) if wanted > max(100 * own, 1e-11) else 0.0
