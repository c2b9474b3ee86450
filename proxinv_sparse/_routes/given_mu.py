"""The paper's step as written, with MᴴM, for a μ that the caller or the discrepancy principle chooses.

Such a step needs no probe. What one has proved on the automatic route bounds its error.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.operator import Operator
from .._algebra.status import Failure, Singular, Unresolved
from .._algebra.step import InnerStep, Residual, Rule, Stepper
from .._factors.augmented import Augmented, Side
from .._krylov.stepper import CGStepper
from .._krylov.systems import DualSystem, PrimalSystem, Spectrum
from .._preconditioners.normal import normal_matrix
from .._preconditioners.preconditioner import Application, Preconditioner, Prepared
from .._runtime.budget import Budget
from .._runtime.once import Once
from .assembly import Assembly
from .augmented_step import AugmentedStepper
from .certified import Certified, NullSpace
from .chooser import Chooser
from .rank import ROUNDING_CUT
from .subject import Subject
from .supplied import cheapest_preconditioner, squared

# A factor serves a constant μ unasked if it takes no longer than this.
_QUICK_FACTOR_SECONDS = 0.5


def unprobed(operator: Operator, doubt: Failure | None) -> Certified:
    """Plain CGLS with nothing known. Its iterates approach the answer, but by no known amount."""
    dropped, unknown = ROUNDING_CUT * operator.norm, NullSpace(True)
    stepper = CGStepper(PrimalSystem, operator, spectrum=Spectrum(dropped=dropped))
    return Certified(
        stepper,
        replace(stepper, operator=operator.adjoint),
        dropped**2,
        right=unknown,
        left=unknown,
        doubt=doubt,
    )


def is_preconditioned(subject: Subject) -> bool:
    """Such a step leaves the row space, unless a basis keeps it there."""
    wishes = subject.preferences
    return wishes.inner == "amg" or not (wishes.nearby is None and wishes.approximate_inverse is None)


def with_given_mu(
    chooser: Chooser, adjoint: bool, known: Certified | None, constant: bool, budget: Budget
) -> Certified:
    """`known` is the automatic route, already oriented, if one was certified."""
    subject, wishes = chooser.subject, chooser.subject.preferences
    operator = subject.operator.oriented(adjoint)
    route = replace(known or unprobed(operator, None), power=2)
    dropped = subject.rank.null if known and route.right.present else 0.0
    quick = (
        wishes.inner == "auto"
        and constant
        and not is_preconditioned(subject)
        and _factors_quickly(subject, budget)
    )
    if quick or (wishes.inner == "direct" and (wishes.nearby is None or subject.matrix is not None)):
        factors = chooser.once("factors", lambda: _Factors(_with_entries(chooser, budget)), budget)
        stepper = _FactorForEachShift(
            factors, Side.RIGHT if adjoint != subject.wide else Side.LEFT, route, dropped
        )
        return replace(route, inner="direct", method="sparse factor of the augmented matrix", stepper=stepper)
    deflated = route.smallest and not (route.right.present and route.right.basis is None)
    spectrum = Spectrum(route.smallest**2, dropped=0.0 if deflated else dropped or operator.rounding)
    plain = CGStepper(PrimalSystem, operator, null_space=route.right.basis, spectrum=spectrum)
    route = replace(route, inner="cg", method=Certified.method, stepper=plain)
    return _preconditioned(chooser, adjoint, route, budget) if is_preconditioned(subject) else route


def _factors_quickly(subject: Subject, budget: Budget) -> bool:
    costs = () if subject.matrix is None else subject.augmented_elimination.costs(budget)
    return subject.matrix is not None and all(cost.factor_seconds <= _QUICK_FACTOR_SECONDS for cost in costs)


def _with_entries(chooser: Chooser, budget: Budget) -> Subject:
    subject = chooser.subject
    if subject.matrix:
        return subject
    route = chooser.once("assembly", lambda: Assembly(subject), budget)
    return route.stand_in(partial(chooser.once, budget=budget), budget)


def _preconditioned(chooser: Chooser, adjoint: bool, plain: Certified, budget: Budget) -> Certified:
    subject, operator = chooser.subject, chooser.subject.operator.oriented(adjoint)
    # The preconditioner acts on the shorter side of M, or on the side of x if M is square.
    dual = subject.wide != adjoint
    side, spectrum = plain.left if dual else plain.right, Spectrum(plain.smallest**2)
    # With no estimate to uphold no basis is needed: the inner rule bounds what enters the null space.
    if plain.smallest and side.present and side.basis is None:
        return plain

    def stepper(prepared: Prepared) -> Stepper:
        if dual:
            return CGStepper(DualSystem, operator.adjoint, prepared, side.basis, side.basis, spectrum)
        return CGStepper(PrimalSystem, operator, prepared, side.basis, spectrum=spectrum)

    inverse = subject.preferences.approximate_inverse
    if inverse is None:
        follows = chooser.once("normal preconditioner", lambda: _following_the_shift(chooser, budget), budget)
        method = f"{plain.method} with {follows.kind.words}"
        return replace(
            plain, inner=follows.kind.inner, method=method, stepper=stepper(Prepared(follows.application))
        )
    # It knows nothing of the shift s, and leaves a condition number of s/σ² where plain CG has ‖M‖²/s.
    switch = _ByShift(
        plain.smallest * operator.norm, stepper(squared(inverse.oriented(subject.wide))), plain.stepper
    )
    return replace(plain, stepper=switch)


@dataclass(frozen=True)
class _ForEachOctave:
    """A preconditioner that is built anew when μ has changed twofold."""

    kind: Preconditioner
    units: float  #: of its matrix, over those of MᴴM
    built: Once = field(default_factory=lambda: Once(most=2))

    def application(self, shift: float, budget: Budget) -> Application:
        octave = round(np.log2(self.units * shift))
        prepared = self.built(octave, lambda: self.kind.build(2.0**octave, budget), budget)
        assert prepared is not None
        return prepared.application(shift, budget)


def _following_the_shift(chooser: Chooser, budget: Budget) -> _ForEachOctave:
    subject, nearby = chooser.subject, chooser.subject.preferences.nearby
    normal = (
        _with_entries(chooser, budget).normal
        if nearby is None
        else normal_matrix(nearby.oriented(subject.wide))
    )
    units = (
        1.0 if nearby is None else (nearby.power_norm(rounds=3) / subject.operator.power_norm(rounds=3)) ** 2
    )
    return _ForEachOctave(cheapest_preconditioner(subject, normal, True, budget), units)


@dataclass(frozen=True)
class _ByShift:
    threshold: float
    below: Stepper
    above: Stepper

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        return (self.below if shift < self.threshold else self.above).step(residual, shift, rule, budget)


@dataclass(frozen=True)
class _Factors:
    subject: Subject
    latest: Once = field(default_factory=lambda: Once(most=1))

    def __call__(self, shift: float, budget: Budget) -> Augmented:
        def make() -> Augmented:
            matrix, elimination = self.subject.tall.entries, self.subject.augmented_elimination
            return Augmented.factored(matrix, shift**0.5, elimination, lambda factor: factor, budget)

        try:
            return self.latest(shift, make, budget)
        except Singular as error:
            raise Unresolved from error


@dataclass(frozen=True)
class _FactorForEachShift:
    factors: _Factors
    data_side: Side
    known: Certified
    dropped: float

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        smallest = 0.0 if self.known.right.present else self.known.smallest
        step = AugmentedStepper(self.factors(shift, budget), self.data_side, smallest).step(
            residual, shift, rule, budget
        )
        if self.dropped:
            cleared = self._cleared(step.delta, budget)
            if cleared is None:  # singular values that count as zero still draw on the misfit
                step.error = step.drift = step.drift + self.dropped * blocks.norms(residual.value) / shift
            else:
                step.delta, step.drift = cleared, blocks.EPS * blocks.norms(step.delta)
        return step

    def _cleared(self, delta: ndarray, budget: Budget) -> ndarray | None:
        if projector := self.known.right.basis or self.known.right.projector:
            return projector.remove(delta, budget)
        # A tall matrix of full rank has no singular value to drop, and neither has its adjoint.
        return None if self.known.left.present else delta
