"""The set-up that steps with a factor, once its pins have given the rank and both null spaces."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.gram import Gram
from .._algebra.margins import LEAST_SHARE, NULL_ROUNDINGS, ROUNDING_CUT, VANISHED
from .._algebra.matrix import Matrix
from .._algebra.operator import Operator
from .._algebra.power import Map
from .._algebra.status import CROWDED, Unstable
from .._algebra.step import ANY_STEP, Projector
from .._factors.backend import NO_PINS
from .._factors.refinement import NormalStepper, RefinementStepper, SingleSolve
from .._proximal.loop import Iterate, steps_with
from .._proximal.setup import NullSpace, Setup
from .._runtime.budget import Budget
from .basis import Basis
from .pins import Inverse
from .pivots import Decomposition
from .probe import MOST_STEPS
from .refine import Side, null_space, refined, well_conditioned
from .scaling import FAR_APART, Scaling, spread_of


def pinned_setup(
    K: Operator, found: Decomposition, units: Scaling | None, solves: int, budget: Budget
) -> Setup:
    """For K, or for the tall A of a Gram matrix. `units` are those of K if they are far apart."""
    pinned = _Pinned(K, found, units, solves, budget)
    setup = pinned.of_gram(K.A) if isinstance(K, Gram) else pinned.of_matrix()
    return (
        setup if found.is_clear and not _keeps_what_norms_drop(K, found) else replace(setup, failure=CROWDED)
    )


def _keeps_what_norms_drop(K: Operator, found: Decomposition) -> bool:
    """Whether a singular value that is kept lies under the cut, both before and after equilibration.

    A dense SVD would drop it in either, so the two meanings of rank disagree.
    """
    cut = ROUNDING_CUT ** (2 if isinstance(K, Gram) else 1)
    if found.length * cut <= 1:
        return False
    return blocks.norm(found.inverse(K.adjoint.random(2, "inverse"))) * K.norm * cut > 1


class _Pinned:
    """The pseudo-inverse of K is its generalised inverse between the two projections."""

    def __init__(
        self, K: Operator, found: Decomposition, units: Scaling | None, solves: int, budget: Budget
    ) -> None:
        if units is not None and not found.is_exact and _shows_in_norms(K, found):
            units = None
        self.K, self.found, self.units, self.solves, self.budget = K, found, units, solves, budget
        self.scaling = found.inverse.scaling
        self.norm = found.length / LEAST_SHARE  #: at least that of the inverse, in the units of E
        row, column = self.scaling.greatest
        self.inverse_norm = row * column * self.norm  #: the same in the caller's units
        gains = (self.norm**0.5,) * 2 if isinstance(K, Gram) else (row * self.norm, column * self.norm)
        self.side, self.right, self.left = _null_spaces(K, found, units, gains, budget)
        self.is_singular = self.right.present or self.left.present

    def of_matrix(self) -> Setup:
        K, inverse, right, left = self.K, self.found.inverse, self.right, self.left
        forward = partial(_between, inverse, left.projector, right.projector)
        backward = partial(_between, inverse.adjoint, right.projector, left.projector)
        contraction, norm = self._contraction(forward), self.inverse_norm
        if self.is_singular and self.units is None:  # a body that is held at its pins is far softer than M†
            norm = min(norm, blocks.norm(forward(K.adjoint.random(2, "inverse"))) / LEAST_SHARE)
        return Setup(
            self._stepper(K, forward, contraction, self.scaling, left, right),
            self._stepper(K.adjoint, backward, contraction, self.scaling.oriented(True), right, left),
            sigma_min=1 / max(norm, 1 / K.norm),
            right=right,
            left=left,
            componentwise_margin=0.0 if self.is_singular else 1 / (self.norm * _magnitude(K, self.scaling)),
        )

    def of_gram(self, A: Matrix) -> Setup:
        right, projector = self.right, self.right.projector
        # A gradient lies in the range. Projecting it in the caller's units would only spread its rounding.
        of_gradient = partial(_between, lambda G: self.side.solve(G)[0], None, projector)
        of_data = partial(_between, self.found.inverse, projector, projector)
        # Rounding the gradient squares the condition number, however good the factor is.
        contraction = min(1.0, max(self._contraction(of_gradient), EPS * self.norm))
        on_gram = self._stepper(self.K, of_gradient, contraction, self.scaling, NullSpace(), right)
        on_adjoint = RefinementStepper(
            A.adjoint,
            lambda R: A.precise_product(of_data(R)),
            # Its projection rounds in the caller's units.
            min(1.0, max(contraction, EPS * A.norm * self.inverse_norm**0.5 * right.present)),
            projection_error=EPS * self.inverse_norm**0.5 * right.present,
            solves=self.solves,
        )
        dropped = 0.0 if self.found.is_exact else right.angle * NULL_ROUNDINGS
        magnitude = _magnitude(A, replace(self.scaling, rows=np.ones(A.shape[0])))
        leak = (4 * EPS + dropped) * EPS * magnitude * self.scaling.greatest[1] * self.norm
        misfit = NullSpace(A.shape[0] > A.shape[1] or self.is_singular, None, EPS, leak)
        return Setup(
            NormalStepper(A, on_gram, leak),
            on_adjoint,
            sigma_min=self.inverse_norm**-0.5,
            right=right,
            left=misfit,
        )

    def _contraction(self, solve: Map) -> float:
        if not self.found.is_clear:
            return 1.0
        if self.units is None or not self.is_singular:
            pins, projector = NO_PINS.columns, self.right.projector
            return _contraction(self.K, solve, self.scaling, pins, projector, self.budget)
        _contraction(self.K, self.found.inverse, self.scaling, self.found.places, None, self.budget)
        return 1.0  # the projections may magnify any error, so each solve is measured

    def _stepper(
        self, K: Operator, solve: Map, contraction: float, scaling: Scaling, data: NullSpace, own: NullSpace
    ) -> RefinementStepper:
        """`data` and `own` are the null spaces that `solve` takes out of its argument and of its answer."""
        units = None if spread_of(scaling.columns) == 1 else scaling.columns[:, None]
        projection_error = EPS * self.inverse_norm * data.present
        return RefinementStepper(K, solve, contraction, units, projection_error, own.projector, self.solves)


def _shows_in_norms(K: Operator, found: Decomposition) -> bool:
    """Whether equilibration gains little, and the values that are kept clear the cut without it."""
    loads = K.adjoint.random(2, "inverse")
    if blocks.norm(found.inverse(loads)) * K.norm > FAR_APART * found.length:
        return False
    left, right = Basis(found.left), Basis(found.right)
    if not max(left.condition, right.condition) < 1 / EPS:
        return False
    length = blocks.norm(_between(found.inverse, left, right, loads))
    return length * ROUNDING_CUT * K.norm < LEAST_SHARE


def _between(inverse: Map, before: Projector | None, after: Projector | None, B: ndarray) -> ndarray:
    X = inverse(before.removed_from(B) if before else B)
    return after.removed_from(X) if after else X


def _magnitude(matrix: Operator, scaling: Scaling) -> float:
    """About the norm of |E|."""
    return float((abs(scaling.rows)[:, None] * matrix.magnitudes(scaling.columns[:, None])).max())


def _null_spaces(
    K: Operator, found: Decomposition, units: Scaling | None, gains: tuple[float, float], budget: Budget
) -> tuple[Side, NullSpace, NullSpace]:
    """The equations of the right one, and both.

    Where M is singular only to rounding, they are its singular vectors in `units`, or in the caller's.
    """
    inverses, vectors = (found.inverse, found.inverse.adjoint), [found.right, found.left]
    sides = [inverse.side(one, budget) for inverse, one in zip(inverses, (K, K.adjoint), strict=True)]
    scales = (None, None) if units is None else (units.columns[:, None], units.rows[:, None])
    own = (0,) if found.left is found.right else (0, 1)
    for sweep in range(0 if found.is_exact else 2):
        if sweep:  # Newton's method, which converges quadratically
            vectors = [refined(sides[k], vectors[k]) for k in own] * (3 - len(own))
        bases = [well_conditioned(sides[k], vectors[k], scales[k]) for k in own] * (3 - len(own))
        for k in own:
            sides[k] = replace(sides[k], solve=partial(_balanced, inverses[k], bases[1 - k], scales[1 - k]))
            block = bases[k].vectors.block
            vectors[k] = bases[k].vectors.with_block(block if scales[k] is None else block * scales[k])
    spaces = [
        null_space(sides[k], vectors[k], found.is_exact, units is not None, gains[k])
        if vectors[k].count
        else NullSpace()
        for k in own
    ]
    return sides[0], spaces[0], spaces[-1]


def _balanced(inverse: Inverse, basis: Projector, rows: ndarray | None, B: ndarray) -> tuple[ndarray, float]:
    return inverse(basis.removed_from(B) if rows is None else basis.removed_from(rows * B) / rows), 0.0


def _contraction(
    K: Operator, solve: Map, scaling: Scaling, pins: ndarray, projector: Projector | None, budget: Budget
) -> float:
    """That a matrix factors proves nothing.

    A step on zero data leaves of a probe what `solve` fails to invert.
    """
    units = scaling.columns[:, None]
    start = units * K.random(2, "contraction")
    start[pins] = 0
    iterate = Iterate(K, None, projector.removed_from(start) if projector else start, precise=False)
    sizes = []
    for _ in islice(steps_with(iterate, SingleSolve(solve), 0.0, ANY_STEP, budget), MOST_STEPS):
        if projector:
            projector.remove(iterate.X)
        sizes.append(blocks.norm(iterate.X / units))
        if sizes[-1] <= VANISHED:
            return max(sizes[0] / LEAST_SHARE, EPS) if sizes[0] < LEAST_SHARE / 2 else 1.0
    raise Unstable
