"""The rank as a Krylov method on M itself sees it, whose coefficients say nothing of the spectrum.

A standard normal load b has a part of size about 1 along every left singular vector. If M y = b is solved
to a residual far below 1, then no singular value was missed, and the smallest is at least about 1/‖y‖.
If it cannot be, a fourth column on zero data has meanwhile become a null vector.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
from numpy import ndarray

from .._algebra.blocks import EPS
from .._algebra.margins import LIKELY_SHARE_OF_THREE, SURE_SHARE_OF_THREE
from .._algebra.status import CROWDED, LARGE_NULL_SPACE, RouteFailed
from .._algebra.step import Candidate, Projector, Rule
from .._krylov.consistent import ErrorBound
from .._krylov.square import SquareStepper
from .._proximal.loop import Iterate, proximal_loop, steps_with
from .._proximal.setup import NullSpace, Setup
from .._runtime.budget import Budget
from .basis import Joined, OrthonormalBasis
from .context import Context
from .probe import MOST_STEPS, cut_short
from .search import completed, null_constants, unit_candidates
from .short import projection_error

# The loads are solved to this residual, which is well under the shares that they are sure to have.
_LOADS, _RESIDUAL = 3, 0.012
# A column on zero data whose residual has fallen this far, and which is still this long, is a null vector.
_SETTLED, _SURVIVES = 1e-10, 1e-3
# Refining a basis gains this much, within so many steps.
_REFINEMENT, _MOST_REFINEMENTS = 1e-4, 3


def by_random_loads(context: Context, draft: SquareStepper, worthwhile: float, budget: Budget) -> Setup:
    """`draft` has projectors on the short null vectors, if there are any."""
    left, right = guessed_bases(context, draft, budget)
    probe = _Probe(_Side(context, draft), _Side(context, draft.adjoint), left)
    guessed = right.size, probe.left_basis.size
    if abs(right.size - probe.left_basis.size) > worthwhile:
        raise RouteFailed(LARGE_NULL_SPACE)
    if right.size < probe.left_basis.size:
        right = probe.right.grown(right, probe.left_basis.size, budget)
    right = completed(right, probe, worthwhile, budget)
    assert probe.answers is not None
    draft = _with_bounds(draft, probe.answers)
    sides = (right, _angle(draft, right)), (probe.left_basis, _angle(draft.adjoint, probe.left_basis))
    setup = _setup(context, draft, *sides, budget)
    setup = setup.as_guessed() if guessed == (right.size, probe.left_basis.size) else setup
    return replace(setup, sharpened=partial(_sharpened, context, draft, *sides)) if right else setup


def guessed_bases(
    context: Context, draft: SquareStepper, budget: Budget
) -> tuple[OrthonormalBasis, OrthonormalBasis]:
    """On the left and on the right."""
    right = _Side(context, draft).guessed(False, budget)
    if not (right or draft.operator.has_adjoint):
        return right, right
    return _Side(context, draft.adjoint).guessed(True, budget), right


@dataclass(frozen=True)
class _Side:
    """Finds null vectors of the stepper's operator."""

    context: Context
    stepper: SquareStepper

    def cleared(self, X: ndarray, budget: Budget) -> ndarray:
        return self.stepper.right.removed_from(X, budget) if self.stepper.right else X

    def are_null(self, X: ndarray) -> ndarray:
        operator = self.stepper.operator
        return operator.space.norms(
            operator.precise_product(X)
        ) <= self.context.cut.null * operator.space.norms(X)

    def guessed(self, adjoint: bool, budget: Budget) -> OrthonormalBasis:
        """Constants on each component, or on either block of a saddle point, and the caller's vectors."""
        operator, constant = self.stepper.operator, self.context.constant(adjoint)
        basis, labels = OrthonormalBasis.empty(operator), self.context.operator.pieces
        for vector in (
            () if self.stepper.right else (constant, 1 + 0 * constant)[: 1 + (self.context.units is not None)]
        ):
            basis = basis or null_constants(operator, labels, vector)
        dual = operator.diagonal.real <= 0
        blocks = constant[:, None] * np.column_stack([dual, ~dual, dual | ~dual])
        guesses = unit_candidates(operator, blocks, *self.context.candidates)
        null = np.ascontiguousarray(guesses[:, self.are_null(guesses)])
        return basis.extended(self.cleared(null, budget), _SURVIVES) if null.shape[1] else basis

    def grown(self, basis: OrthonormalBasis, size: int, budget: Budget) -> OrthonormalBasis:
        """To the size of the other side's."""
        starts = self.stepper.operator.random(size - basis.size, f"other side {basis.size}")
        if (basis := self.with_limits(basis, starts, budget)).size != size:
            raise RouteFailed
        return basis

    def with_limits(self, basis: OrthonormalBasis, Z: ndarray, budget: Budget) -> OrthonormalBasis:
        """Add the limits of the iteration on zero data from these starts."""
        stepper, norms = self.stepper, basis.space.norms
        iterate = Iterate(stepper.operator, None, Z)

        def schedule(k: int) -> tuple[float, Rule]:
            wanted = np.maximum(_SETTLED * iterate.residual_norm, 0.1 * self.context.cut.null * iterate.size)
            return 0.0, Rule.within(lambda columns, size: wanted[columns])

        for step in islice(proximal_loop(iterate, stepper, schedule, budget), MOST_STEPS):
            if step.cut_short.any():
                raise cut_short(iterate, budget)
            # Starts are mixed here, so that the next step mends what separating their limits magnifies.
            weakest = _SURVIVES * min(1.0, float(norms(Z).min()))
            directions = basis.new_directions(self.cleared(iterate.X, budget), weakest)
            if not directions.shape[1] or self.are_null(directions).all():
                return basis.with_directions(directions)
            iterate.restart(directions)
        raise RouteFailed(CROWDED)


@dataclass
class _Probe:
    right: _Side
    left: _Side
    left_basis: OrthonormalBasis
    answers: ndarray | None = None  #: to the loads, once they have been solved for

    def survivors(self, basis: OrthonormalBasis, width: int, stream: str, budget: Budget) -> ndarray:
        if width > 1:
            return self.right.stepper.operator.random(width // 2, stream)  # `extended` takes their limits
        self._match(basis, budget)
        stepper = deflated(self.right.stepper, self.left_basis, basis)
        operator, norms = stepper.operator, stepper.operator.space.norms
        D = operator.random(_LOADS + 1, stream)
        X, is_load = np.zeros_like(D), np.arange(_LOADS + 1) < _LOADS
        X[:, -1], D[:, -1] = D[:, -1], 0
        iterate = Iterate(operator, D, X, precise=False)
        wanted = np.where(is_load, _RESIDUAL, _SETTLED * iterate.residual_norm[-1])

        def settled(candidate: Candidate) -> ndarray:
            met = candidate.error <= wanted
            return np.full(met.size, met[is_load].all() or met[-1])

        for step in islice(steps_with(iterate, stepper, 0.0, Rule(settled), budget), MOST_STEPS):
            if (step.error <= wanted)[is_load].all():
                self.answers = iterate.X[:, :_LOADS].copy()
                return D[:, :0]
            if step.error[-1] <= wanted[-1] or step.floored[-1]:
                suspect = _Side(self.right.context, stepper).cleared(iterate.X[:, -1:].copy(), budget)
                if norms(suspect)[0] > _SURVIVES:
                    return suspect
                wanted[-1] = 0.0
            if step.cut_short.any():
                raise cut_short(iterate, budget)
        raise RouteFailed(CROWDED)

    def _match(self, right: OrthonormalBasis, budget: Budget) -> None:
        """Give the left basis as many vectors."""
        operator = self.right.stepper.operator
        if operator.adjoint is operator:
            self.left_basis = right
        elif self.left_basis.size < right.size:
            conjugate = OrthonormalBasis(right.vectors.with_block(right.vectors.block.conj()))
            is_shared = self.left.are_null(conjugate.vectors.block).all()  # as for a complex symmetric M
            self.left_basis = conjugate if is_shared else self.left.grown(self.left_basis, right.size, budget)

    def nullity(self, survivors: ndarray) -> float:
        """An oblique projection may stretch a probe by any amount."""
        return 1

    def extended(self, basis: OrthonormalBasis, candidates: ndarray, budget: Budget) -> OrthonormalBasis:
        width, operator = candidates.shape[1], self.right.stepper.operator
        larger = self.right.with_limits(
            basis, candidates * (operator.shape[1] ** 0.5 if width > 1 else 1), budget
        )
        if width == 1 and larger.size == basis.size:
            raise RouteFailed(CROWDED)
        return larger


def _with_bounds(draft: SquareStepper, Y: ndarray) -> SquareStepper:
    """The answers are witnesses for the adjoint, and by symmetry may be for M too."""
    matrix, sigma_min = draft.operator, (LIKELY_SHARE_OF_THREE - _RESIDUAL) / draft.operator.space.norm(Y)
    witnesses = np.ascontiguousarray(Y.T) / (SURE_SHARE_OF_THREE - _RESIDUAL)
    own = witnesses if matrix.is_hermitian else witnesses.conj() if matrix.is_symmetric else None
    return replace(
        draft, bound=ErrorBound(sigma_min, own), adjoint_bound=ErrorBound(sigma_min, witnesses), trial=None
    )


def deflated(draft: SquareStepper, left: OrthonormalBasis, right: OrthonormalBasis) -> SquareStepper:
    def joined(short: Projector | None, basis: OrthonormalBasis) -> Projector:
        return basis if short is None else Joined(short, basis)

    return replace(draft, left=joined(draft.left, left), right=joined(draft.right, right))


def _angle(stepper: SquareStepper, basis: OrthonormalBasis) -> float:
    if not basis:
        return 0.0
    image, space = stepper.operator.precise_product(basis.vectors.block), basis.space
    return float(np.linalg.norm(stepper.bound(image, space.norms(image), space))) + 2 * EPS


_Angled = tuple[OrthonormalBasis, float]


def _sharpened(
    context: Context, draft: SquareStepper, right: _Angled, left: _Angled, budget: Budget
) -> Setup:
    def refined(stepper: SquareStepper, basis: OrthonormalBasis, angle: float) -> _Angled:
        iterate, wanted = Iterate(stepper.operator, None, basis.vectors.block), max(EPS, _REFINEMENT * angle)
        rule = Rule.within(lambda _, size: np.full(size.size, wanted))
        for step in islice(steps_with(iterate, stepper, 0.0, rule, budget), _MOST_REFINEMENTS):
            budget.check()
            tilt = angle * step.unprojected_length  # the step is projected with the old basis
            if np.all(tilt <= np.maximum(step.error, wanted)):
                break
        return basis.moved_to(iterate.X), float(np.linalg.norm(step.error + tilt)) + 2 * EPS

    stepper = deflated(draft, left[0], right[0])
    right = refined(stepper, *right)
    left = right if draft.operator.adjoint is draft.operator else refined(stepper.adjoint, *left)
    return _setup(context, draft, right, left, budget)


def _setup(context: Context, draft: SquareStepper, right: _Angled, left: _Angled, budget: Budget) -> Setup:
    stepper, sigma_min = deflated(draft, left[0], right[0]), draft.bound.sigma_min
    failure, error = CROWDED if sigma_min <= context.cut.kept else None, 0.0
    if right[0] and failure is None:
        failure = context.doubt_about(
            right[0].vectors.block, left[0].vectors.block, right[1] * context.cut.null
        )
    if draft.right:  # short vectors are taken to be exact, so only their projection errs
        error = projection_error(draft.right, draft.operator.random(1, "projection"), budget)
    sides = [
        NullSpace(bool(projector), projector, angle + error, (angle + error) / sigma_min)
        for projector, angle in ((stepper.right, right[1]), (stepper.left, left[1]))
    ]
    return Setup(stepper, stepper.adjoint, 0.0, sigma_min, 0.0, sides[0], sides[1], failure=failure)
