"""The rank as CG sees it: null vectors from its probes, and σ from their Ritz values."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS, TINY
from .._algebra.margins import POWER_MARGIN, PRODUCT_MARGIN, RITZ_MARGIN, ROUNDING_CUT, ROUNDING_SCALES
from .._algebra.matrix import Matrix
from .._algebra.operator import Operator
from .._algebra.power import power_iteration
from .._algebra.status import CROWDED, LARGE_NULL_SPACE, SCALING_CHANGES_RANK, Failure, RouteFailed
from .._algebra.step import Rule, Stepper
from .._krylov.in_range import RangeStepper
from .._krylov.stepper import CGStepper
from .._krylov.systems import DualSystem, Spectrum
from .._proximal.loop import Iterate, steps_with
from .._proximal.setup import NullSpace, Reusable, Setup
from .._runtime.budget import Budget
from .._runtime.lazy import lazy
from .basis import OrthonormalBasis
from .context import Context
from .effects import guessed_effects
from .probe import Probed, Prober
from .search import NEW_DIRECTION, completed, null_constants, unit_candidates

# Once the probe has shown that no shift is needed, the data takes a far smaller one.
_DATA_SHIFT = 1e-12
_POWER_ROUNDS = 4
# Separating the vectors of one block magnifies their energies by up to this.
_BLOCK_SLACK = 4.0
# Searching behind a null vector doubles an operator's products, and is spared below this ‖M z‖.
_HIDES_LITTLE = 1e-15
# A known bound on σ that is this large, relative to the norm, needs no probe to improve it.
_GOOD_BOUND = 1e-3
# Relative to the largest. Block CG is not in factored form, and cannot see smaller ones.
_LEAST_BLOCK_EIGENVALUE = 1e-13
# An old preconditioner serves while it takes at most so many times its first iterations, and so many more.
_AGEING, _AGEING_ALLOWANCE = 1.5, 8
# Where no probe has counted those, it serves for this many.
_UNPROBED_ITERATIONS = 40
# The relative accuracy of a step that refines a basis, and how much each must gain on the last.
_POLISH_ACCURACY, _POLISH_GAIN, _MOST_POLISHES = 1e-7, 0.7, 60
# An estimate of the nullity is lowered by so many standard deviations.
_DEVIATIONS = 2
# A relative error below which the bound on the angle is not worth improving.
_HARMLESS = 1e-8


def with_basis(
    context: Context, stepper: CGStepper, graph: Matrix | None, worthwhile: float, budget: Budget
) -> Setup:
    """Each component of `graph` may carry a constant null vector.

    Plain CG goes on without a basis if it must.
    """
    is_plain = stepper.preconditioner is None and not context.cut.is_given
    probe = _Probe(Prober(stepper, context.cut, is_weighted=not is_plain))
    guess = _guessed(context, probe, graph, budget)
    try:
        basis = completed(guess, probe, worthwhile, budget)
    except RouteFailed as error:
        if is_plain and error.failure is LARGE_NULL_SPACE:
            return without_basis(context, stepper, budget, probe.first)
        raise
    prober, probed, prepared = probe.prober.deflated(basis), probe.latest, stepper.preconditioner
    assert probed is not None
    spectrum, failure = _spectrum(prober, probed, budget)
    iterations = _AGEING * probed.iterations + _AGEING_ALLOWANCE
    reusable = None if prepared is None else Reusable(prober.energy_form, prepared, iterations)
    stepper = replace(prober.stepper, spectrum=spectrum, trial=None)
    draft = _Deflating(context, stepper, basis, prober.shift * _DATA_SHIFT, failure, reusable)
    is_rough = basis.size > guess.size or (basis.size > 0 and draft.dropped > context.cut.null)
    return draft.sharp(budget) if is_rough and failure is None else draft.quick(budget).as_guessed()


def with_guessed_basis(context: Context, stepper: CGStepper, graph: Matrix | None, budget: Budget) -> Setup:
    """With no probe, so that nothing is known of σ."""
    probe, prepared = _Probe(Prober(stepper, context.cut)), stepper.preconditioner
    basis, shift = _guessed(context, probe, graph, budget), probe.prober.shift * _DATA_SHIFT
    reusable = None if prepared is None else Reusable(stepper.power == 1, prepared, _UNPROBED_ITERATIONS)
    stepper = replace(stepper, spectrum=Spectrum(is_unverified=True), trial=None)
    return _Deflating(context, stepper, basis, shift, None, reusable).quick(budget)


@dataclass
class _Probe:
    prober: Prober
    first: Probed | None = None
    latest: Probed | None = None
    starts: ndarray | None = None  #: of the latest

    def survivors(self, basis: OrthonormalBasis, width: int, stream: str, budget: Budget) -> ndarray:
        prober, null = self.prober.deflated(basis), self.prober.cut.null
        self.starts = prober.starts(width, stream)
        self.latest = prober.run(self.starts, budget, null / 4, null)
        self.first = self.first or self.latest
        return self.latest.null_vectors

    def nullity(self, survivors: ndarray) -> float:
        """A projection P has the nullity as its trace, which zᴴP z estimates to within about ‖P z‖."""
        prober, width = self.prober, survivors.shape[1]
        if self.starts is None or self.starts.shape[1] != width:
            return width
        weighted = survivors if prober.weights is None else prober.weights**2 * survivors
        trace, spread = (
            prober.space.dots(self.starts, weighted).mean(),
            prober.squares(survivors).mean() / width,
        )
        return max(width, float(trace - _DEVIATIONS * spread**0.5))

    def extended(self, basis: OrthonormalBasis, candidates: ndarray, budget: Budget) -> OrthonormalBasis:
        if candidates.shape[1] == 1:  # its probe has judged it
            return basis.extended(candidates, weakest=0.0)
        return self.with_null_directions(basis, candidates, _BLOCK_SLACK)

    def with_null_directions(
        self, basis: OrthonormalBasis, vectors: ndarray, slack: float
    ) -> OrthonormalBasis:
        prober, directions = self.prober, basis.new_directions(vectors, NEW_DIRECTION)
        if not directions.shape[1]:
            return basis
        image = prober.stepper.operator.apply(directions)
        if prober.energy_form:
            rotation = np.linalg.eigh(prober.space.gram(directions, image))[1]
        else:
            rotation = prober.space.svd(image)[2].conj().T
        directions = blocks.combinations(directions, rotation)
        allowed = prober.in_energy(slack * prober.cut.null) * prober.squares(directions)
        return basis.with_directions(directions[:, prober.energies(directions) <= allowed])


def _guessed(context: Context, probe: _Probe, graph: Matrix | None, budget: Budget) -> OrthonormalBasis:
    operator, constant, across = context.operator, context.constant(), None
    if probe.prober.energy_form or operator.entries is None:
        basis = null_constants(
            operator, operator.pieces if graph is None else graph.walk.components, constant
        )
    else:
        labels, signs, across = guessed_effects(operator.entries)
        basis = null_constants(operator, labels, signs * constant) or null_constants(
            operator, 0 * labels, constant
        )
    return probe.with_null_directions(
        basis, unit_candidates(operator, across, *context.candidates), slack=1.0
    )


def _spectrum(prober: Prober, probed: Probed, budget: Budget) -> tuple[Spectrum, Failure | None]:
    """Bounds from a vanished probe, and whether they clear the cut."""
    ritz, cut = probed.smallest_ritz / RITZ_MARGIN, prober.in_energy(prober.cut.kept)
    if np.isinf(ritz):  # there was nothing left to probe
        return Spectrum(prober.in_energy(prober.cut.norm)), None
    if prober.stepper.preconditioner is None:
        spectrum = Spectrum(max(ritz - prober.shift, 0.0))
        return spectrum, None if spectrum.smallest > cut else CROWDED
    norm = _preconditioner_norm(prober, None, budget)
    smallest = max(ritz / norm - prober.shift, 0.0)
    spectrum = Spectrum(smallest, smallest * norm, norm)
    if smallest > cut:
        return spectrum, None
    if (
        smallest
        and prober.weights is not None
        and ritz / _preconditioner_norm(prober, prober.weights, budget) > cut
    ):
        return spectrum, SCALING_CHANGES_RANK if prober.stepper.null_space else None
    return spectrum, CROWDED


def _preconditioner_norm(prober: Prober, weights: ndarray | None, budget: Budget) -> float:
    """‖W B W‖ off the null space, from above."""
    prepared, basis = prober.stepper.preconditioner, prober.stepper.null_space
    assert prepared is not None and basis is not None
    application = prepared.application(prober.shift, budget)

    def apply(vector: ndarray) -> ndarray:
        budget.check()
        application(
            basis.remove(vector if weights is None else weights * vector), image := np.empty_like(vector)
        )
        return basis.remove(image) if weights is None else weights * basis.remove(image)

    growths = power_iteration([apply], prober.stepper.operator.random(1, "preconditioner"), prober.space)
    return POWER_MARGIN * float(next(islice(growths, _POWER_ROUNDS - 1, None))[0])


@dataclass(frozen=True)
class _Deflating:
    """A set-up that keeps a basis of the null space out of its steps."""

    context: Context
    stepper: CGStepper
    basis: OrthonormalBasis
    shift: float
    failure: Failure | None
    reusable: Reusable | None

    @lazy
    def dropped(self) -> float:
        return _largest_dropped(self.stepper.operator, self.basis)

    @property
    def _sigma_min(self) -> float:
        return self.stepper.spectrum.smallest ** (1 / self.stepper.power)

    @property
    def _on_adjoint(self) -> "_Deflating | None":
        """A matrix that is Hermitian only to rounding has a left null space of its own."""
        stepper = self.stepper
        if stepper.power == 2 or stepper.operator.adjoint is stepper.operator:
            return None
        return replace(self, stepper=replace(stepper, operator=stepper.operator.adjoint))

    def quick(self, budget: Budget) -> Setup:
        if not self.basis.size or not self._sigma_min:
            return self._setup((self.basis, 0.0), (self.basis, 0.0))
        right = self.basis, self._angle(budget)
        left = right if self._on_adjoint is None else (self.basis, self._on_adjoint._angle(budget))
        return replace(self._setup(right, left), sharpened=self.sharp)

    def sharp(self, budget: Budget) -> Setup:
        if self.context.cut.is_given and self.stepper.spectrum.smallest_preconditioned:
            # The basis may move far, and what is known of the preconditioner held only beside the old one.
            stepper = replace(self.stepper, spectrum=Spectrum(self.stepper.spectrum.smallest))
            return replace(self, stepper=stepper).sharp(budget)
        right = self._polished(self.basis, budget)
        return self._setup(
            right, right if self._on_adjoint is None else self._on_adjoint._polished(right[0], budget)
        )

    def _angle(self, budget: Budget) -> float:
        """A bound on that between the basis and the true null space."""
        residual = Iterate(self.stepper.operator, None, self.basis.vectors.block)
        bounds = self.stepper.error_from_residual(residual.residual, self.shift, budget)
        return float(np.linalg.norm(bounds + residual.residual_noise / self._sigma_min)) + 2 * EPS

    def _clear_of(self, basis: OrthonormalBasis) -> CGStepper:
        return replace(
            self.stepper, null_space=basis, data_null_space=basis if self.stepper.power == 1 else None
        )

    def _polished(self, basis: OrthonormalBasis, budget: Budget) -> tuple[OrthonormalBasis, float]:
        """Refine `basis` by steps on zero data that stay clear of it. Returns the new basis and its angle."""
        operator, space, sigma = self.stepper.operator, self.stepper.operator.space, self._sigma_min
        # Constants that an operator takes to its rounding are as good as its products can make them.
        settled = not (operator.compensates or basis.vectors.single.shape[1])
        least = max(EPS, settled * operator.rounding / sigma / 2)
        rule = Rule.within(lambda _, size: np.maximum(least, _POLISH_ACCURACY * size))
        previous = angle = np.inf
        for _ in range(_MOST_POLISHES):
            iterate = Iterate(operator, None, basis.vectors.block)
            noise = iterate.residual_noise / sigma
            step = next(steps_with(iterate, self._clear_of(basis), self.shift, rule, budget))
            budget.check()
            basis = basis.moved_to(iterate.X)
            # An exact step is one of inverse iteration: it leaves (dropped / kept) of the angle it found.
            rate = min(0.5, (max(_largest_dropped(operator, basis), TINY) / sigma) ** self.stepper.power)
            angle = float(np.linalg.norm(step.error + noise + 2 * rate * space.norms(step.delta)))
            if angle <= 2 * EPS * basis.size**0.5 or not angle < _POLISH_GAIN * previous:
                break
            previous = angle
        if (
            noise.max() * operator.norm > _HARMLESS * sigma
        ):  # a misfit feels the angle times the condition number
            angle = min(angle, self._measured_angle(basis, budget))
        return basis, angle + 2 * EPS

    def _measured_angle(self, basis: OrthonormalBasis, budget: Budget) -> float:
        """A further step shows the true tilt and the effect of a product's rounding together."""
        multiples = np.hstack([scale * basis.vectors.block for scale in ROUNDING_SCALES])
        iterate, rule = (
            Iterate(self.stepper.operator, None, multiples),
            Rule.within(lambda _, size: np.maximum(EPS, size)),
        )
        step = next(steps_with(iterate, self._clear_of(basis), self.shift, rule, budget))
        budget.check()
        lengths = (basis.space.norms(step.delta) + step.error).reshape(len(ROUNDING_SCALES), -1)
        return PRODUCT_MARGIN * float(np.linalg.norm(lengths.max(axis=0)))

    def _setup(self, right: tuple[OrthonormalBasis, float], left: tuple[OrthonormalBasis, float]) -> Setup:
        stepper, failure, (basis, angle), operator = self.stepper, self.failure, right, self.stepper.operator
        lowest, sigma, dropped = stepper.spectrum.smallest, max(self._sigma_min, TINY), 0.0
        if basis.size and failure is None:
            dropped = self.dropped if basis is self.basis else _largest_dropped(operator, basis)
            V = np.ascontiguousarray(basis.vectors.single)  # the constants have passed the test
            U = np.ascontiguousarray(left[0].vectors.single) if stepper.power == 1 else None
            failure = (
                CROWDED
                if dropped > self.context.cut.null
                else self.context.doubt_about(V, U, angle * dropped)
            )
        sides = [NullSpace(one.size > 0, one, tilt, tilt / sigma) for one, tilt in (right, left)]
        forward = replace(stepper, null_space=basis, data_null_space=left[0] if stepper.power == 1 else None)
        if stepper.power == 1:
            backward = replace(forward, operator=operator.adjoint, null_space=left[0], data_null_space=basis)
        else:
            backward = replace(forward, system=DualSystem, data_null_space=basis)
            # Least squares needs no left basis, but the angle lets the dropped values see the misfit.
            tilt = angle * min(1.0, dropped / sigma)
            sides[1] = NullSpace(
                basis.size > 0 or operator.shape[0] > operator.shape[1], None, tilt, tilt / sigma
            )
        remaining = self.shift / lowest if lowest else 0.0
        setup = Setup(
            forward,
            backward,
            self.shift,
            self._sigma_min,
            remaining,
            sides[0],
            sides[1],
            stepper.power,
            failure,
        )
        return _with_block_search(
            replace(setup, reusable=self.reusable, semidefinite=stepper.power == 1), operator
        )


def _largest_dropped(operator: Operator, basis: OrthonormalBasis) -> float:
    """‖M V‖₂ for the basis V, roughly."""
    V, space = basis.vectors, operator.space
    image, width = operator.precise_product(V.block), V.owners.shape[1]
    pieces = space.norm(image[:, :width].copy()) / V.shared**0.5 if V.shared else 0.0
    return max(pieces, space.spectral_norm(image[:, width:].copy())) if V.single.shape[1] else pieces


def _with_block_search(setup: Setup, operator: Operator) -> Setup:
    """Products are what a matrix-free solve pays for, so its columns first try to search together."""
    forward, backward = setup.stepper, setup.adjoint_stepper
    if not (isinstance(forward, CGStepper) and isinstance(backward, CGStepper)):
        return setup
    tame = (setup.sigma_min / operator.norm) ** setup.power > _LEAST_BLOCK_EIGENVALUE
    if operator.compensates or operator.is_only_real_linear or forward.preconditioner or not tame:
        return setup
    shared = replace(
        setup, stepper=replace(forward, shares=True), adjoint_stepper=replace(backward, shares=True)
    )
    return replace(setup, for_blocks=shared)


def without_basis(context: Context, stepper: CGStepper, budget: Budget, begun: Probed | None = None) -> Setup:
    """Plain CG never leaves the row space, so it needs to know only the gap above the null space.

    `begun` is a probe that has left a null vector, which need only be driven further.
    """
    operator, cut, power = context.operator, context.cut, stepper.power
    prober, failure, dropped, lowest = (
        Prober(stepper, cut, is_weighted=False),
        None,
        0.0,
        context.sigma_min**power,
    )
    if context.sigma_min < _GOOD_BOUND * cut.norm and not context.has_sharp_bound:
        # A singular value σ hides in a null vector z if σ |its share| ≤ ‖M z‖, so z is driven to rounding.
        noise = ROUNDING_CUT / 3 * cut.norm
        aim = min(noise, 2 * operator.rounding)
        accept = min(noise, max(2 * aim, _HIDES_LITTLE * cut.norm))
        prober = replace(prober, stepper=replace(stepper, spectrum=Spectrum(dropped=noise * (power == 2))))
        begun = begun or Probed(prober.starts(1, "probe"), np.inf, 0)
        probed = prober.run(begun.null_vectors, budget, aim, accept, by_residual=True)
        ritz, null_vector = min(begun.smallest_ritz, probed.smallest_ritz), probed.null_vectors
        if null_vector.shape[1]:
            dropped, failure = accept, context.doubt_about_samples(null_vector)
            hides = (
                operator.compensates
                or prober.space.norm(operator.apply(null_vector)) > _HIDES_LITTLE * cut.norm
            )
            if hides and failure is None:
                ritz = min(ritz, prober.hidden_ritz(null_vector, budget))
        lowest = min(max(ritz / RITZ_MARGIN - prober.shift, lowest), cut.norm**power)
    if lowest <= cut.kept**power or dropped > cut.null:
        failure = failure or CROWDED
    if failure and power == 1:  # its steps could run off along the null space
        raise RouteFailed(failure)
    cg = replace(stepper, spectrum=Spectrum(lowest, dropped=dropped), trial=None)
    steppers: list[Stepper] = [
        cg,
        replace(cg, operator=operator.adjoint) if dropped or power == 1 else replace(cg, system=DualSystem),
    ]
    if dropped and power == 1:
        steppers = [RangeStepper(cg), RangeStepper(replace(cg, operator=operator.adjoint))]
    right = NullSpace(True) if dropped else NullSpace(False, OrthonormalBasis.empty(operator))
    left, shift = NullSpace(dropped > 0 or operator.shape[0] > operator.shape[1]), prober.shift * _DATA_SHIFT
    remaining = shift / lowest if lowest else 0.0
    setup = Setup(
        steppers[0], steppers[1], shift, lowest ** (1 / power), remaining, right, left, power, failure
    )
    return _with_block_search(replace(setup, semidefinite=power == 1), operator)
