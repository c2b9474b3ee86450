"""Routes for a μ that the caller or the discrepancy principle chooses.

They take the paper's step as written, with MᴴM even for a semidefinite matrix. What a probe has proved on
the automatic route still bounds their error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

from numpy import ndarray

from .._algebra import blocks
from .._algebra.matrix import Matrix
from .._algebra.step import InnerRule, InnerStep, Residual, Stepper
from .._factors.superlu import Singular
from .._krylov.stepper import Form, KrylovStepper, PreconditionerSource
from .._krylov.systems import Spectrum
from .._preconditioners import preconditioners
from .._proximal.ladder import Ladder
from .._runtime.budget import Budget
from .augmented import Augmented, AugmentedStepper, Side, Unresolved
from .costs import Fill
from .rank import ROUNDING_CUT
from .route import NullSpace, Route

# A factor is the automatic choice for a constant μ if it takes no longer than this.
_QUICK_FACTOR_SECONDS = 0.5


def needs_null_space(ladder: Ladder) -> bool:
    """A preconditioned step leaves the row space, unless a basis keeps it there."""
    preferences = ladder.chooser.preferences
    return preferences.inner == "amg" or not (
        preferences.nearby is None and preferences.approximate_inverse is None
    )


def route_for_given_mu(
    ladder: Ladder, adjoint: bool, known: Route | None, constant: bool, budget: Budget
) -> Route:
    """`known` is the automatic route, already turned for `adjoint`, if one was certified."""
    operator = ladder.operator.adjoint if adjoint else ladder.operator
    plain = KrylovStepper(Form.PRIMAL, operator, ROUNDING_CUT)
    route = (
        replace(known, power=2)
        if known
        else Route("cg", plain, plain, 0.0, right=NullSpace(True), left=NullSpace(True))
    )
    dropped = ladder.rank(budget).null if known and route.right.present else 0.0
    preferences = ladder.chooser.preferences
    inner = preferences.inner
    if inner == "auto" and constant and not needs_null_space(ladder) and isinstance(ladder.operator, Matrix):
        inner = "direct" if ladder.chooser.augmented_fill.factor_seconds <= _QUICK_FACTOR_SECONDS else "cg"
    if inner == "direct" and (preferences.nearby is None or isinstance(ladder.operator, Matrix)):
        return replace(route, inner=inner, stepper=_factored(ladder, adjoint, route, dropped, budget))
    deflated = route.smallest and not (route.right.present and route.right.basis is None)
    spectrum = Spectrum(route.smallest**2, dropped=0.0 if deflated else dropped or operator.rounding)
    plain = replace(plain, null_space=route.right.basis, spectrum=spectrum)
    preconditioned = (
        _preconditioned(ladder, adjoint, route, plain, budget) if needs_null_space(ladder) else None
    )
    return preconditioned or replace(route, inner="cg", stepper=plain)


def _entries(ladder: Ladder, budget: Budget) -> Matrix:
    matrix = ladder.operator if isinstance(ladder.operator, Matrix) else ladder.assembled(budget).operator
    assert isinstance(matrix, Matrix)
    return matrix


def _preconditioned(
    ladder: Ladder, adjoint: bool, route: Route, plain: Stepper, budget: Budget
) -> Route | None:
    chooser = ladder.chooser
    operator = ladder.operator.adjoint if adjoint else ladder.operator
    # The preconditioner acts on the shorter side of M, or on the side of x if M is square.
    dual = chooser.wide != adjoint
    side = route.left if dual else route.right
    # With no estimate to uphold no basis is needed: the inner rule bounds what enters the null space.
    if route.smallest and side.present and side.basis is None:
        return None

    def stepper(source: PreconditionerSource) -> Stepper:
        spectrum = Spectrum(route.smallest**2)
        if dual:
            return KrylovStepper(
                Form.DUAL, operator.adjoint, ROUNDING_CUT, source, side.basis, side.basis, spectrum
            )
        return KrylovStepper(Form.PRIMAL, operator, ROUNDING_CUT, source, side.basis, spectrum=spectrum)

    inverse = chooser.preferences.approximate_inverse
    if inverse is None:
        inner, source = ladder.once("given mu preconditioner", lambda: _shifted_gram(ladder, budget), budget)
        return replace(route, inner=inner, stepper=stepper(source))
    # It knows nothing of the shift s, and leaves a condition number of s/σ² where plain CG has ‖M‖²/s.
    switch = _ByShift(route.smallest * operator.norm, stepper(chooser.squared_inverse(inverse)), plain)
    return replace(route, inner="cg", stepper=switch)


def _shifted_gram(ladder: Ladder, budget: Budget) -> tuple[str, PreconditionerSource]:
    """Multigrid or a factor for the step's matrix, made from the nearby matrix if there is one."""
    chooser, nearby = ladder.chooser, ladder.chooser.preferences.nearby
    gram, inner = chooser.gram(nearby or _entries(ladder, budget)), chooser.preferences.inner
    if inner not in ("amg", "direct"):
        fill = Fill(gram)
        inner = "direct" if fill.fits and fill.factor_seconds <= _QUICK_FACTOR_SECONDS else "amg"
    build = chooser.multigrid_builder if inner == "amg" else preconditioners.factored
    source = preconditioners.for_each_shift(build, gram)
    # A nearby matrix has units of its own, and the shift must weigh as much against it as against M.
    units = (
        1.0 if nearby is None else (nearby.power_norm(rounds=3) / ladder.operator.power_norm(rounds=3)) ** 2
    )
    return inner, lambda shift: source(units * shift)


@dataclass(frozen=True)
class _ByShift:
    threshold: float
    below: Stepper
    above: Stepper

    def step(self, residual: Residual, shift: float, rule: InnerRule, budget: Budget) -> InnerStep:
        return (self.below if shift < self.threshold else self.above).step(residual, shift, rule, budget)


def _factored(ladder: Ladder, adjoint: bool, route: Route, dropped: float, budget: Budget) -> Stepper:
    def source() -> Callable[[float], Augmented]:
        matrix = _entries(ladder, budget)
        return lru_cache(maxsize=1)(lambda shift: Augmented(matrix, shift**0.5, Budget()))

    factors = ladder.once("given mu factors", source, budget)
    return _FactorForEachShift(factors, Side.RIGHT if adjoint else Side.LEFT, route, dropped)


@dataclass(frozen=True)
class _FactorForEachShift:
    factors: Callable[[float], Augmented]
    data_side: Side
    known: Route
    dropped: float

    def step(self, residual: Residual, shift: float, rule: InnerRule, budget: Budget) -> InnerStep:
        budget.check()
        try:
            factor = self.factors(shift)
        except Singular as error:
            raise Unresolved from error
        smallest = 0.0 if self.known.right.present else self.known.smallest
        step = AugmentedStepper(factor, self.data_side, smallest).step(residual, shift, rule, budget)
        if self.dropped:
            cleared = self._cleared(step.delta, budget)
            if cleared is None:  # singular values that count as zero still draw on the misfit
                step.drift = step.drift + self.dropped * blocks.norms(residual.value) / shift
                step.error = step.drift
            else:
                step.delta, step.drift = cleared, blocks.EPS * blocks.norms(step.delta)
        return step

    def _cleared(self, delta: ndarray, budget: Budget) -> ndarray | None:
        basis, automatic = self.known.right.basis, self.known.stepper
        if basis is not None:
            return basis.remove(delta)
        if isinstance(automatic, AugmentedStepper) and automatic.projection_terms:
            return automatic.projected(delta, automatic.data_side.other, budget)
        # A tall matrix of full rank has no singular value to drop, and neither has its adjoint.
        return None if self.known.left.present else delta
