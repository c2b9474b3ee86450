"""Step on E = R M C, and keep the norms that are minimised the caller's.

With N and L spanning the null spaces of E and Eᴴ, and Π for the orthogonal projector on a span,

    M† = (I - Π(C N)) C E† R (I - Π(R L)).

The proximal term is that of E, so this is a step in another metric with the same limit.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS, TINY
from .._algebra.margins import LEAST_SHARE
from .._algebra.operator import Operator
from .._algebra.step import Candidate, InnerStep, Projector, Residual, Rule
from .._proximal.setup import NullSpace, Setup
from .._runtime.budget import Budget
from .._runtime.lazy import lazy
from .basis import Basis, DependentBasis, Joined, OrthonormalBasis
from .confined import tilt_by_units
from .explicit import explicit_null_space
from .is_null import are_null
from .refine import Side, misprojections, null_space
from .scaling import Scaling
from .short import projection_error, short_projector
from .vectors import Vectors, as_dense

# The relative error of a solve that refines a basis.
_ACCURACY = 1e-7
# A basis that the scaling leaves no further than this from the null space is tried before it is refined.
_ROUGH_BASIS = 1e-9
# A pass of an exact projector leaves at most this share of what it moved.
_LEFT_BY_A_PASS, _MOST_PASSES = 1e-4, 4


@dataclass(frozen=True)
class RescaledStepper:
    """Errors are charged at the largest unit, so a bound on x holds in the norm of E too."""

    E: Operator
    on_E: Setup
    units: Scaling
    #: None where the projection of E's own step is orthogonal in the caller's units as well.
    left: Projector | None
    right: Projector | None
    rounding: float  #: how far E is from R M C, where the factors are no powers of two

    @property
    def adjoint(self) -> "RescaledStepper":
        swapped = self.E.adjoint, self.on_E.oriented(True), self.units.oriented(True), self.right, self.left
        return RescaledStepper(*swapped, self.rounding)

    @lazy
    def _null_gain(self) -> float:
        """At least ‖R Π‖.

        A projection leaves some rounding in the null space, and R takes it out of there.
        """
        assert self.left is not None
        probes = self.E.adjoint.random(2, "null gain")
        null_parts = self.units.rows[:, None] * (probes - self.left.removed_from(probes))
        return min(self.units.greatest[0], self.E.space.norm(null_parts) / LEAST_SHARE)

    def _balanced_exactly(self, residual: Residual, budget: Budget) -> tuple[ndarray, ndarray]:
        """R (I - Π) r with its error.

        R may magnify what a pass leaves, so they go on until that is rounding.
        """
        assert self.left is not None
        norms, rows = self.E.space.norms, self.units.rows[:, None]
        balanced = self.left.remove(residual.value.copy(), budget)
        if residual.tail is not None:
            balanced += residual.tail()
        for _ in range(_MOST_PASSES):
            before, data = rows * balanced, rows * self.left.remove(balanced, budget)
            if ((moved := norms(before - data)) <= _ACCURACY * norms(data)).all():
                break
        return data, _LEFT_BY_A_PASS * moved + 4 * EPS * norms(data)

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        space, rows, columns = self.E.space, self.units.rows[:, None], self.units.columns[:, None]
        greatest, tail, data = self.units.greatest[1], residual.tail, rows * residual.value
        noise = np.zeros(data.shape[1])
        if self.left and self.left.is_exact:
            (data, noise), tail = self._balanced_exactly(residual, budget), None
        elif self.left:
            balanced, tail, noise = self.left.removed_from(residual.value, budget), None, space.norms(data)
            data = rows * balanced
            noise = 4 * EPS * (noise + space.norms(data)) + EPS * self._null_gain * space.norms(balanced)

        def in_callers_units(delta: ndarray) -> ndarray:
            return self.right.removed_from(columns * delta, budget) if self.right else columns * delta

        def accepts(candidate: Candidate) -> ndarray:
            error = greatest * candidate.error
            met = rule.accepts(replace(candidate, size=greatest * candidate.size, error=error)) | by_step
            if not met.any():  # even at the greatest length that the step could have
                return met
            delta = (
                columns * candidate.delta
                if self.right and self.right.size is None
                else in_callers_units(candidate.delta)
            )
            return rule.accepts(replace(candidate, delta=delta, size=space.norms(delta), error=error))

        by_step = bool(np.isinf(rule.tolerance(np.zeros(1, int), np.ones(1)))[0])
        scaled = Residual(data, None if tail is None else lambda: rows * tail())
        step = self.on_E.stepper.step(scaled, shift, Rule(accepts, measured=rule.measured), budget)
        length, delta = space.norms(step.delta), in_callers_units(step.delta)
        noise = noise + self.rounding * length
        error = step.error + blocks.ratio(noise, np.full(length.size, self.on_E.sigma_min))
        error += self.on_E.right.angle * step.unprojected_length
        if self.left:  # E's own projection moves even balanced data a little
            error += self.on_E.left.leak * space.norms(data)
        longer = 1.0 if step.full_length is None else blocks.ratio(step.full_length, length)
        step.metric_length, step.full_length = greatest * length, space.norms(delta) * longer
        drift = 0 * length if self.right else greatest * step.drift
        unprojected = space.norms(columns * step.delta) if self.right else 0.0
        error = greatest * error + EPS * unprojected
        return replace(step, delta=delta, error=error, drift=drift, unprojected_length=unprojected)


def in_callers_units(
    M: Operator, E: Operator, units: Scaling, on_E: Setup, worthwhile: float, budget: Budget
) -> Setup:
    """A null space whose units are uneven needs a basis, which is `worthwhile` up to that many vectors."""
    is_rounded = bool(M.space.count(abs(np.frexp(units.rows)[0]) != 0.5))
    lift = _Lift(M, E, units, on_E, EPS * E.norm * is_rounded)
    if on_E.failure is not None:
        return lift.setup(*(replace(side, projector=None) for side in (on_E.right, on_E.left)))
    is_shared = M.adjoint is M and units.rows is units.columns
    right = tilt_by_units(on_E.right, on_E.sigma_min, units, is_rounded)
    left = right if is_shared else tilt_by_units(on_E.left, on_E.sigma_min, units.oriented(True), is_rounded)
    lift = replace(lift, tilts=(right, left))
    explicit = [one.explicit(worthwhile, budget) for one in (lift, lift.adjoint)[: 2 - is_shared]]
    sides = [one.converted(side, budget) for one, side in zip((lift, lift.adjoint), explicit, strict=False)]
    if not any(side and _parts(side.projector)[1] for side in explicit):
        sharpen = on_E.sharpened
        again = sharpen and (
            lambda budget: in_callers_units(M, E, units, sharpen(budget), worthwhile, budget)
        )
        return replace(lift.setup(sides[0], sides[-1]), sharpened=again)
    refined = partial(lift.refined, explicit, sides)
    if max(side.angle for side in sides) > _ROUGH_BASIS:
        return refined(budget)
    return replace(lift.setup(sides[0], sides[-1]), sharpened=refined)


def _parts(projector: Projector | None) -> tuple[Projector | None, Basis]:
    """That of the short null vectors, if there are any, and the basis of the others."""
    short, basis = projector.parts if isinstance(projector, Joined) else (None, projector)
    assert isinstance(basis, Basis)
    return short, basis


@dataclass(frozen=True)
class _Lift:
    """Carries the right null space of E over to M."""

    M: Operator
    E: Operator
    units: Scaling
    on_E: Setup
    rounding: float
    #: By which the units turn the right and the left null space, where that is too little to need a basis.
    tilts: tuple[float | None, float | None] = (None, None)

    @property
    def adjoint(self) -> "_Lift":
        swapped = self.M.adjoint, self.E.adjoint, self.units.oriented(True), self.on_E.oriented(True)
        return _Lift(*swapped, self.rounding, (self.tilts[1], self.tilts[0]))

    @property
    def is_uneven(self) -> bool:
        return self.tilts[0] is None

    @property
    def gain(self) -> float:
        """As a left null space, its errors are multiplied by this on the way to x."""
        return self.units.greatest[0] / self.on_E.sigma_min

    def explicit(self, worthwhile: float, budget: Budget) -> NullSpace | None:
        if not self.is_uneven:
            return None
        known = self.on_E.right
        return (
            known
            if isinstance(known.projector, Joined)
            else explicit_null_space(self.E, self.on_E, budget, worthwhile)
        )

    def converted(self, found: NullSpace | None, budget: Budget) -> NullSpace:
        """With bounds by norms, unless a guess is null entry by entry and so counts as exact."""
        known, greatest, columns = self.on_E.right, self.units.greatest[1], self.units.columns[:, None]
        if found is None:
            tilt = 2 * (self.tilts[0] or 0.0)
            leak = greatest * (self.units.greatest[0] * known.leak + self.gain * tilt)
            return replace(known, angle=known.angle + tilt, leak=leak)
        short, basis = _parts(found.projector)
        V, space, angle = basis.vectors, basis.space, 2 * EPS
        block = columns * V.block
        if isinstance(short, DependentBasis):
            short = short_projector(
                short.vectors.rescaled(self.units.columns, np.ones(short.vectors.shape[1])), budget
            )
            angle += projection_error(short, self.M.random(1, "projection"), budget)
            block = short.removed_from(block, budget) if V.count else block
        pieces = OrthonormalBasis.of_pieces(V.with_block(block).with_single(block[:, :0]))
        single = pieces.removed_from(V.with_block(block).single) if V.single.shape[1] else V.single
        shortest = V.lengths(block)[: V.shared].min(initial=np.inf)
        if single.shape[1]:
            directions, sizes, _ = space.svd(single)
            pieces, shortest = (
                pieces.with_directions(pieces.removed_from(directions)),
                min(shortest, sizes[-1]),
            )
        projector = pieces if short is None else Joined(short, pieces)
        if projector.is_exact and not self.rounding:
            return NullSpace(True, projector, angle)
        if found.is_guess and short is None and not self.rounding and are_null(self.M, block).all():
            # The rounding of each entry stays where that entry is.
            reach = space.norm(columns * pieces.vectors.block)
            angle *= max(1.0, space.norm(block) / max(shortest, TINY)) if single.shape[1] > 1 else 1.0
            return NullSpace(True, projector, angle, self.gain * angle * reach)
        # Rounding in M moves the vectors, whether or not the search could see that.
        angle += (
            greatest
            * (found.angle + (self.E.rounding + self.rounding) / self.on_E.sigma_min)
            / max(shortest, TINY)
        )
        return NullSpace(True, projector, angle, self.gain * greatest * angle)

    def refined(self, explicit: list[NullSpace | None], quick: list[NullSpace], budget: Budget) -> Setup:
        lifts, sides = (self, self.adjoint), list(quick)
        for k, found in enumerate(explicit):
            if found is not None and (basis := _parts(found.projector)[1]):
                lift, V = lifts[k], basis.vectors
                sides[k] = lift._refined(V.with_block(lift.units.columns[:, None] * V.block), budget)
                if short := _parts(quick[k].projector)[0]:
                    sides[k] = lift._beside(short, sides[k], budget)
        return self.setup(sides[0], sides[-1])

    def _beside(self, short: Projector, others: NullSpace, budget: Budget) -> NullSpace:
        """The null space that short vectors and a few others span together."""
        V = _parts(others.projector)[1].vectors
        basis = Basis(Vectors.dense(short.removed_from(as_dense(V.columns), budget)))
        growth = float((V.lengths() / basis.vectors.lengths()).max()) * basis.condition**0.5
        angle = growth * (others.angle + projection_error(short, self.M.random(1, "projection"), budget))
        errors = [Basis(Vectors.dense(as_dense(one))) for one in others.errors]
        samples = partial(misprojections, self.M, basis, errors)
        return NullSpace(True, Joined(short, basis), angle, growth * others.leak, samples)

    def _refined(self, V: Vectors, budget: Budget) -> NullSpace:
        on_E, rows, columns, space = self.on_E, self.units.rows[:, None], self.units.columns[:, None], V.space
        rule = Rule.within(lambda _, size: _ACCURACY * size)

        def solve(B: ndarray) -> tuple[ndarray, ndarray]:
            data = rows * B
            exponents = np.frexp(space.peaks(data))[1]
            step = on_E.stepper.step(
                Residual(data := blocks.times_power_of_two(data, -exponents)), on_E.shift, rule, budget
            )
            budget.check()
            missed = (on_E.remaining + self.rounding / on_E.sigma_min) * space.norms(step.delta)
            missed += on_E.right.angle * step.unprojected_length
            error = step.error + missed + on_E.left.leak * space.norms(data)
            return columns * blocks.times_power_of_two(step.delta, exponents), np.ldexp(error, exponents)

        def left_over(B: ndarray, X: ndarray) -> ndarray:
            return space.norms(rows * self.M.residual(B, X, precise=True))

        def solve_exactly(B: ndarray) -> tuple[ndarray, ndarray]:
            """A singular value that is small enough to pass for zero still turns the vectors."""
            X, error = solve(B)
            return X, error + left_over(B, X) / on_E.sigma_min

        # What a correction cannot remove from M V is the singular value that rounding left for a zero.
        correction, error = solve(image := -self.M.precise_product(V.block))
        explained = 2 * self.E.norm * (error + EPS * space.norms(correction / columns))
        is_exact = bool((left_over(image, correction) <= explained).all())
        side = Side(self.M, solve_exactly if is_exact else solve, self.units, budget)
        return null_space(side, V, is_exact, True, self.gain)

    def setup(self, right: NullSpace, left: NullSpace) -> Setup:
        on_E = replace(self.on_E, sharpened=None, for_blocks=None, reusable=None)
        projectors = (
            left.projector if self.adjoint.is_uneven else None,
            right.projector if self.is_uneven else None,
        )
        rounding = self.rounding + sum(filter(None, self.tilts)) * on_E.sigma_min  # a tilt moves x likewise
        stepper = RescaledStepper(self.E, on_E, self.units, *projectors, rounding)
        rows, columns = self.units.greatest
        semidefinite = on_E.semidefinite and self.units.rows is self.units.columns
        return replace(
            on_E,
            stepper=stepper,
            adjoint_stepper=stepper.adjoint,
            sigma_min=on_E.sigma_min / rows / columns,
            right=right,
            left=left,
            semidefinite=semidefinite,
            method=f"{on_E.method}, equilibrated",
        )
