"""Set up a CG route: probe it, find the null space, and bound the smallest singular value."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from ..._algebra import blocks
from ..._algebra.operator import Operator
from ..._algebra.status import CROWDED, SCALING_CHANGES_RANK, Failure
from ..._krylov.head_start import HeadStart
from ..._krylov.stepper import Form, KrylovStepper
from ..._krylov.systems import Spectrum
from ..._projectors.basis import Basis
from ..._routes.choice import KrylovPlan
from ..._routes.rank import ROUNDING_CUT, RankRule
from ..._routes.route import NullSpace, Route
from ..._runtime.budget import Budget
from ..._runtime.lazy import lazy
from . import null_basis
from .probe import Probed, Prober

# Once the probe has shown that no shift is needed, the data takes a far smaller one.
_DATA_SHIFT = 1e-12
# A Ritz value approaches the smallest eigenvalue from above, and a power iteration the norm from below.
_RITZ_MARGIN, _POWER_MARGIN = 2.0, 2.5
# An operator pays as many products again to look behind a null vector, and is spared that below this ‖M z‖.
_HIDES_LITTLE = 1e-15


@dataclass(frozen=True)
class Hints:
    null_vectors: ndarray | None = None  #: candidates, which are tested before use
    smallest: float = 0.0  #: known to be at most the smallest singular value


def certify_krylov(
    operator: Operator,
    plan: KrylovPlan,
    rank: RankRule,
    hints: Hints,
    budget: Budget,
    head_start: HeadStart | None = None,
) -> Route:
    """The probe runs on the shorter side, where a null vector means a deficient rank."""
    if operator.shape[0] < operator.shape[1]:
        return certify_krylov(operator.adjoint, plan, rank, hints, budget).adjoint
    source = None if plan.preconditioners is None else plan.preconditioners(budget)
    form = Form.ENERGY if plan.energy else Form.PRIMAL
    prober = Prober(KrylovStepper(form, operator, ROUNDING_CUT, source, patience=plan.patience), rank)
    if not plan.basis_limit:
        return _without_basis(prober, hints, budget)

    guess = null_basis.guessed_basis(prober, plan.graph and plan.graph(), hints.null_vectors)
    if head_start is not None and plan.energy:
        head_start.begin(prober.deflated(guess).stepper, prober.shift * _DATA_SHIFT)
    basis, probed = null_basis.complete_basis(prober, guess, plan.basis_limit, budget)
    prober = prober.deflated(basis)
    spectrum, doubt = _spectrum(prober, probed, budget)
    stepper = replace(prober.stepper, spectrum=spectrum, patience=np.inf)
    reuse = None
    if source is not None and plan.inner != "cg":
        # An aged set-up is still judged against what it took when new.
        fresh = 0.75 * probed.iterations + (3 if plan.inner == "amg" else 6)
        patience = min(fresh, plan.patience)
        reuse = replace(plan, preconditioners=lambda _: source, patience=patience)
    draft = _Deflating(plan.inner, stepper, basis, prober.shift * _DATA_SHIFT, rank, doubt, reuse)
    rough = basis.size > guess.size or (basis.size > 0 and draft.dropped > rank.null)
    return draft.sharp(budget) if rough and doubt is None else draft.quick()


def _spectrum(prober: Prober, probed: Probed, budget: Budget) -> tuple[Spectrum, Failure | None]:
    """Bounds from a vanished probe, and whether they clear the cut."""
    ritz, cut = probed.smallest_ritz / _RITZ_MARGIN, prober.in_energy(prober.rank.cut)
    basis = prober.stepper.null_space
    if np.isinf(ritz):  # there was nothing left to probe
        return Spectrum(prober.in_energy(prober.rank.norm)), None
    if prober.stepper.preconditioners is None:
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
        return spectrum, SCALING_CHANGES_RANK if basis is not None and basis.size else None
    return spectrum, CROWDED


def _preconditioner_norm(prober: Prober, weights: ndarray | None, budget: Budget) -> float:
    """‖W B W‖ off the null space, from above."""
    stepper = prober.stepper
    assert stepper.preconditioners is not None and stepper.null_space is not None
    precondition, basis = stepper.preconditioners(prober.shift), stepper.null_space
    vector = blocks.random_block(stepper.operator.shape[1], 1, stepper.operator.dtype, stream=3)
    image, size = np.empty_like(vector), blocks.norm(vector)
    for _ in range(4):
        budget.check()
        vector *= 1 / size if weights is None else weights / size
        precondition(basis.remove(vector), image)
        vector, image = basis.remove(image), vector
        if weights is not None:
            vector *= weights
        size = blocks.norm(vector)
    return _POWER_MARGIN * size


@dataclass(frozen=True)
class _Deflating:
    """A route that keeps a basis of the null space out of its steps."""

    inner: str
    stepper: KrylovStepper
    basis: Basis
    shift: float
    rank: RankRule
    doubt: Failure | None
    reuse: KrylovPlan | None

    @lazy
    def dropped(self) -> float:
        return null_basis.largest_dropped(self.stepper, self.basis)

    @property
    def _on_adjoint(self) -> KrylovStepper | None:
        """A matrix that is Hermitian only to rounding has a left null space of its own."""
        adjoint = self.stepper.operator.adjoint
        own = self.stepper.form is Form.ENERGY and adjoint is not self.stepper.operator
        return replace(self.stepper, operator=adjoint) if own else None

    def quick(self) -> Route:
        if not self.basis.size or not self.stepper.spectrum.smallest:
            return self._route(*[NullSpace(self.basis.size > 0, self.basis)] * 2)
        right = left = NullSpace(True, self.basis, null_basis.leak_of(self.stepper, self.basis, self.shift))
        if self._on_adjoint is not None:
            left = replace(right, leak=null_basis.leak_of(self._on_adjoint, self.basis, self.shift))
        return replace(self._route(right, left), sharpened=self.sharp)

    def sharp(self, budget: Budget) -> Route:
        if self.rank.explicit and self.stepper.spectrum.smallest_preconditioned:
            # The basis may move far, and what is known of the preconditioner held only beside the old one.
            stepper = replace(self.stepper, spectrum=Spectrum(self.stepper.spectrum.smallest))
            return replace(self, stepper=stepper).sharp(budget)
        right = left = NullSpace(True, *null_basis.polished(self.stepper, self.basis, self.shift, budget))
        assert right.basis is not None
        if self._on_adjoint is not None:
            left = NullSpace(True, *null_basis.polished(self._on_adjoint, right.basis, self.shift, budget))
        return self._route(right, left)

    def _route(self, right: NullSpace, left: NullSpace) -> Route:
        stepper, doubt, basis = self.stepper, self.doubt, right.basis
        operator, lowest, power = stepper.operator, stepper.spectrum.smallest, stepper.form.power
        smallest, dropped = lowest ** (1 / power), 0.0
        assert basis is not None
        if basis.size and doubt is None:
            dropped = self.dropped if basis is self.basis else null_basis.largest_dropped(stepper, basis)
            if dropped > self.rank.null:
                doubt = CROWDED
            elif self.rank.depends_on_scaling(operator, basis.representatives):
                doubt = SCALING_CHANGES_RANK
        if stepper.form is Form.ENERGY:
            forward = replace(stepper, null_space=basis, data_null_space=left.basis)
            backward = replace(self._on_adjoint or stepper, null_space=left.basis, data_null_space=basis)
        else:
            forward = replace(stepper, null_space=basis)
            backward = replace(forward, form=Form.DUAL, data_null_space=basis)
            # Least squares needs no left basis, but a leak lets the dropped values see the misfit.
            present = basis.size > 0 or operator.shape[0] > operator.shape[1]
            left = NullSpace(present, leak=right.leak * min(1.0, dropped / max(smallest, 1e-300)))
        remaining = self.shift / lowest if lowest else 0.0
        return Route(
            self.inner,
            forward,
            backward,
            self.shift,
            smallest,
            remaining,
            right,
            left,
            power,
            doubt,
            reuse=self.reuse,
        )


def _without_basis(prober: Prober, hints: Hints, budget: Budget) -> Route:
    """Plain CGLS never leaves the row space, so it needs to know only the gap above the null space."""
    operator, rank = prober.stepper.operator, prober.rank
    doubt, dropped, lowest = None, 0.0, hints.smallest**2
    if hints.smallest < 1e-3 * rank.norm:
        # A singular value σ hides in a null vector z if σ |its share| ≤ ‖M z‖, so z is driven to rounding.
        noise = ROUNDING_CUT / 3 * rank.norm
        aim = min(noise, 2 * operator.rounding)
        accept = min(noise, max(2 * aim, 1e-15 * rank.norm))
        prober = replace(prober, stepper=replace(prober.stepper, spectrum=Spectrum(dropped=noise)))
        probed = prober.run(1, 10, budget, aim, accept)
        ritz, null_vector = probed.smallest_ritz, probed.null_vectors
        if null_vector.size:
            dropped = accept
            if rank.depends_on_scaling(operator, null_vector):
                doubt = SCALING_CHANGES_RANK
            elif operator.compensates or blocks.norm(operator.apply(null_vector)) > _HIDES_LITTLE * rank.norm:
                ritz = min(ritz, prober.look_behind(null_vector, budget))
        lowest = min(max(ritz / _RITZ_MARGIN - prober.shift, lowest), rank.norm**2)
    if lowest <= rank.cut**2 or dropped > rank.null:
        doubt = doubt or CROWDED
    forward = replace(prober.stepper, spectrum=Spectrum(lowest, dropped=dropped), patience=np.inf)
    backward = replace(forward, operator=operator.adjoint) if dropped else replace(forward, form=Form.DUAL)
    right = (
        NullSpace(True)
        if dropped
        else NullSpace(basis=Basis(np.empty((operator.shape[1], 0), operator.dtype)))
    )
    left = NullSpace(dropped > 0 or operator.shape[0] > operator.shape[1])
    shift = prober.shift * _DATA_SHIFT
    return Route(
        "cg",
        forward,
        backward,
        shift,
        lowest**0.5,
        shift / lowest if lowest else 0.0,
        right,
        left,
        doubt=doubt,
    )


def unprobed_route(operator: Operator, doubt: Failure) -> Route:
    """Plain CGLS with nothing known. Its iterates approach the answer, but by no known amount."""
    shift = (ROUNDING_CUT * operator.norm) ** 2
    stepper = KrylovStepper(Form.PRIMAL, operator, ROUNDING_CUT, spectrum=Spectrum(dropped=shift**0.5))
    backward = replace(stepper, operator=operator.adjoint)
    return Route("cg", stepper, backward, shift, right=NullSpace(True), left=NullSpace(True), doubt=doubt)
