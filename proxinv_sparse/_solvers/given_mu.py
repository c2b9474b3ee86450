"""The paper's step as written, with MᴴM, for a μ that the caller or the discrepancy principle chooses.

Such a step needs no probe. What one has proved on the automatic set-up bounds its error.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.margins import ROUNDING_CUT
from .._algebra.operator import Operator
from .._algebra.status import Failure
from .._algebra.step import InnerStep, Residual, Rule, Stepper
from .._factors.augmented import Augmented, AugmentedStepper, Side
from .._krylov.stepper import CGStepper
from .._krylov.systems import DualSystem, PrimalSystem, Spectrum
from .._preconditioners.normal import normal_matrix
from .._preconditioners.preconditioner import Application, Preconditioner, Prepared
from .._proximal.setup import NullSpace, Setup
from .._rank.basis import Basis
from .._runtime.budget import Budget
from .._runtime.once import Once
from .assembled import FoundEntries
from .supplied import cheapest_preconditioner, squared
from .system import System

# A factor serves a constant μ unasked if it takes no longer than this.
_QUICK_FACTOR_SECONDS = 0.5


@dataclass(frozen=True)
class Kept:
    """What the solves of one system share."""

    system: System
    entries: FoundEntries
    once: Once = field(default_factory=Once)


def unprobed(operator: Operator, failure: Failure | None) -> Setup:
    """Plain CGLS with nothing known. Its iterates approach the answer, but by no known amount."""
    dropped, unknown = ROUNDING_CUT * operator.norm, NullSpace(True)
    stepper = CGStepper(PrimalSystem, operator, spectrum=Spectrum(dropped=dropped))
    return Setup(
        stepper,
        replace(stepper, operator=operator.adjoint),
        dropped**2,
        right=unknown,
        left=unknown,
        failure=failure,
    )


def is_preconditioned(system: System) -> bool:
    """Such a step leaves the row space, unless a basis keeps it there."""
    options = system.options
    return options.inner == "amg" or not (options.nearby is None and options.approximate_inverse is None)


def with_given_mu(kept: Kept, adjoint: bool, known: Setup | None, constant: bool, budget: Budget) -> Setup:
    """`known` is the automatic set-up, already oriented, if there is one."""
    system, options = kept.system, kept.system.options
    operator = system.operator.oriented(adjoint)
    setup = replace(known or unprobed(operator, None), power=2, for_blocks=None)
    dropped = system.cut.null if known and setup.right.present else 0.0
    quick = (
        options.inner == "auto"
        and constant
        and not is_preconditioned(system)
        and _factors_quickly(system, budget)
    )
    if quick or (options.inner == "direct" and (options.nearby is None or system.matrix is not None)):
        factors = kept.once("factors", lambda: _Factors(kept.entries.as_system(budget)), budget)
        stepper = _FactorForEachShift(
            factors, Side.RIGHT if adjoint != system.wide else Side.LEFT, setup, dropped
        )
        return replace(setup, inner="direct", method="sparse factor of the augmented matrix", stepper=stepper)
    deflated = setup.sigma_min and not (setup.right.present and _basis(setup.right) is None)
    spectrum = Spectrum(setup.sigma_min**2, dropped=0.0 if deflated else dropped or operator.rounding)
    plain = CGStepper(PrimalSystem, operator, null_space=_basis(setup.right), spectrum=spectrum)
    setup = replace(setup, inner="cg", method=Setup.method, stepper=plain)
    return _preconditioned(kept, adjoint, setup, budget) if is_preconditioned(system) else setup


def _basis(side: NullSpace) -> Basis | None:
    return side.projector if isinstance(side.projector, Basis) else None


def _factors_quickly(system: System, budget: Budget) -> bool:
    costs = () if system.matrix is None else system.augmented_elimination.costs(budget)
    return system.matrix is not None and all(cost.factor_seconds <= _QUICK_FACTOR_SECONDS for cost in costs)


def _preconditioned(kept: Kept, adjoint: bool, plain: Setup, budget: Budget) -> Setup:
    system, operator = kept.system, kept.system.operator.oriented(adjoint)
    # The preconditioner acts on the shorter side of M, or on the side of x if M is square.
    dual = system.wide != adjoint
    side, spectrum = plain.left if dual else plain.right, Spectrum(plain.sigma_min**2)
    # With no estimate to uphold no basis is needed: the inner rule bounds what enters the null space.
    if plain.sigma_min and side.present and _basis(side) is None:
        return plain

    def stepper(prepared: Prepared) -> Stepper:
        if dual:
            return CGStepper(DualSystem, operator.adjoint, prepared, _basis(side), _basis(side), spectrum)
        return CGStepper(PrimalSystem, operator, prepared, _basis(side), spectrum=spectrum)

    inverse = system.options.approximate_inverse
    if inverse is None:
        follows = kept.once("normal preconditioner", lambda: _following_the_shift(kept, budget), budget)
        method = f"{plain.method} with {follows.kind.words}"
        return replace(
            plain, inner=follows.kind.inner, method=method, stepper=stepper(Prepared(follows.application))
        )
    # It knows nothing of the shift s, and leaves a condition number of s/σ² where plain CG has ‖M‖²/s.
    switch = _ByShift(
        plain.sigma_min * operator.norm, stepper(squared(inverse.oriented(system.wide))), plain.stepper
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


def _following_the_shift(kept: Kept, budget: Budget) -> _ForEachOctave:
    system, nearby = kept.system, kept.system.options.nearby
    normal = (
        kept.entries.as_system(budget).normal
        if nearby is None
        else normal_matrix(nearby.oriented(system.wide))
    )
    units = (
        1.0 if nearby is None else (nearby.power_norm(rounds=3) / system.operator.power_norm(rounds=3)) ** 2
    )
    return _ForEachOctave(cheapest_preconditioner(system, normal, True, budget), units)


@dataclass(frozen=True)
class _ByShift:
    threshold: float
    below: Stepper
    above: Stepper

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        return (self.below if shift < self.threshold else self.above).step(residual, shift, rule, budget)


@dataclass(frozen=True)
class _Factors:
    system: System
    latest: Once = field(default_factory=lambda: Once(most=1))

    def __call__(self, shift: float, budget: Budget) -> Augmented:
        def make() -> Augmented:
            matrix, elimination = self.system.tall.entries, self.system.augmented_elimination
            return Augmented.factored(matrix, shift**0.5, elimination, lambda factor: factor, budget)

        return self.latest(shift, make, budget)


@dataclass(frozen=True)
class _FactorForEachShift:
    factors: _Factors
    data_side: Side
    known: Setup
    dropped: float

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        smallest = 0.0 if self.known.right.present else self.known.sigma_min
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
        if projector := self.known.right.projector:
            return projector.remove(delta, budget)
        # A tall matrix of full rank has no singular value to drop, and neither has its adjoint.
        return None if self.known.left.present else delta
