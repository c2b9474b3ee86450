"""Projections with no basis, from the factor of the augmented matrix.

They serve `rcond`, and null spaces of any size.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS, TINY
from .._algebra.margins import LEAST_SHARE, VANISHED
from .._algebra.status import CROWDED, Unresolved
from .._algebra.step import Projector
from .._factors.augmented import Augmented, AugmentedStepper, Side
from .._proximal.setup import NullSpace, Setup
from .._runtime.budget import UNLIMITED, Budget
from .context import Context
from .is_null import Cut
from .sigma import with_sharper_bound

_PROBES = 4
# λ / ‖M‖, and the terms that a projection may take. The first allows diagonal pivots, and so far less fill.
_WEIGHTS, _TERMS = (2.4e-7, 3e-11), 12
# The last λ is the cut itself, which singular values may come close to, and closer if the caller set it.
_LOWEST_WEIGHT, _TERMS_AT_THE_CUT, _TERMS_AT_A_GIVEN_CUT = 2e-15, 60, 1000
# Past this u, a singular value is too near λ to be put on either side.
_UNDECIDED = 0.98


@dataclass(frozen=True)
class SignSeries(Projector):
    """The projection on the singular values below λ, from the augmented factor's filter φ.

    It is (1 + sign(2φ - 1)) / 2, and sign(t) = t / √(1 - u) with u = 1 - t² = 4φ(1 - φ). The Taylor series in
    u converges at a rate set by the singular value nearest to λ.
    """

    augmented: Augmented
    side: Side
    most_terms: int

    def remove(self, X: ndarray, budget: Budget = UNLIMITED) -> ndarray:
        X -= self.null_part(X, budget)[0]
        return X

    def null_part(
        self, Z: ndarray, budget: Budget, filtered: ndarray | None = None
    ) -> tuple[ndarray, ndarray, int]:
        """Z's part below λ, with ‖uʲ(2φ - 1)Z‖ and j for the last term. `filtered` is φ Z, if at hand."""
        tolerance = EPS * blocks.norms(Z)

        def phi(X: ndarray) -> ndarray:
            return self.augmented.filtered(X, self.side, tolerance, budget)

        part = phi(Z) if filtered is None else filtered.copy()
        term, coefficient = 2 * part - Z, 0.5
        for j in range(1, self.most_terms + 1):
            once = phi(term)
            term = 4 * (once - phi(once))
            coefficient *= 1 - 0.5 / j
            part += coefficient * term
            size = blocks.norms(term)
            if (size <= 4 * tolerance).all():
                return part, size, j
        raise Unresolved


def by_sign_series(context: Context, factored: Callable[[float, Callable], Setup], budget: Budget) -> Setup:
    """Lower λ until every singular value is either far above it or counts as zero.

    `factored` gives what its second argument makes of the augmented factor for a λ.
    """
    cut, made = context.cut, list[Augmented]()
    weights = [(weight, _TERMS) for weight in _WEIGHTS if weight > 10 * cut.relative]
    last_terms = _TERMS_AT_A_GIVEN_CUT if cut.is_given else _TERMS_AT_THE_CUT

    def examined(terms: int, augmented: Augmented) -> Setup:
        if not made or made[0].weight == augmented.weight:
            made[:] = [augmented]
        return _split_at(context, augmented, terms, budget)

    for weight, terms in [*weights, (max(cut.relative, _LOWEST_WEIGHT), last_terms)]:
        with suppress(Unresolved):
            return factored(weight * cut.norm, partial(examined, terms))
    if not made:
        raise Unresolved
    # The largest λ still gives a regularised answer.
    steppers, unknown = (AugmentedStepper(made[0]), AugmentedStepper(made[0], Side.RIGHT)), NullSpace(True)
    return Setup(*steppers, made[0].weight ** 2, right=unknown, left=unknown, failure=CROWDED)


def _split_at(context: Context, augmented: Augmented, most_terms: int, budget: Budget) -> Setup:
    """Split probes into their parts above and below λ.

    Raises `Unresolved` unless those below count as zero.
    """
    matrix, weight, cut = augmented.matrix, augmented.weight, context.cut
    null_vectors, phi, terms = _filtered_probes(SignSeries(augmented, Side.RIGHT, most_terms), budget)
    sigma_min, (height, width) = min(weight * (1 / phi - 1) ** 0.5, cut.norm), matrix.shape
    if sigma_min <= cut.kept:
        raise Unresolved
    forward = AugmentedStepper(augmented, sigma_min=sigma_min)
    backward = AugmentedStepper(augmented, Side.RIGHT, sigma_min if height == width else 0.0)
    setup = Setup(
        forward, backward, weight**2, sigma_min, (weight / sigma_min) ** 2, left=NullSpace(height > width)
    )
    if blocks.norm(null_vectors) <= VANISHED:
        return setup
    left, right = (SignSeries(augmented, side, most_terms + most_terms // 2) for side in Side)
    if weight > cut.null:
        _require_null(right, null_vectors[:, :2].copy(), cut, budget)
    # Fewer independent null vectors than probes are all that there are.
    directions, sizes, _ = np.linalg.svd(null_vectors, full_matrices=False)
    directions, angle, dropped = directions[:, sizes > VANISHED], (8 + 2 * terms) * EPS, min(weight, cut.null)
    counted = directions.shape[1] if directions.shape[1] < _PROBES else None
    setup = replace(
        setup,
        stepper=AugmentedStepper(augmented, Side.LEFT, 0.0, (left, right), dropped),
        adjoint_stepper=AugmentedStepper(augmented, Side.RIGHT, 0.0, (right, left), dropped),
        right=NullSpace(True, right, angle, angle / sigma_min, counted=counted),
        left=NullSpace(True, left, angle, angle / sigma_min),
        failure=context.doubt_about(directions) if counted else context.doubt_about_samples(directions),
    )
    return replace(setup, sharpened=lambda budget: with_sharper_bound(setup, matrix, budget))


def _filtered_probes(series: SignSeries, budget: Budget) -> tuple[ndarray, float, int]:
    """The probes' null parts, a bound on φ for the singular values that are kept, and the terms it took."""

    def rate(remnant: float, terms: int) -> float:
        return (max(remnant, EPS**2) / (0.1 * LEAST_SHARE)) ** (1 / terms)

    augmented = series.augmented
    start = augmented.matrix.random(_PROBES, "filter")
    tolerance = EPS * blocks.norms(start)
    Z = augmented.filtered(start, Side.RIGHT, tolerance, budget)
    if blocks.norm(Z) <= VANISHED:  # the rank is full, and φ² takes fewer solves than the series
        Z = augmented.filtered(Z, Side.RIGHT, tolerance, budget)
        return Z, rate(blocks.norm(Z), 2), 2
    null_vectors, last_term, terms = series.null_part(start, budget, Z)
    u = rate(float(last_term.max()), terms)  # bounds 4φ(1 - φ) for every singular value
    if u > _UNDECIDED:
        raise Unresolved
    return null_vectors, u / (2 + 2 * (1 - u) ** 0.5), terms


def _require_null(series: SignSeries, Z: ndarray, cut: Cut, budget: Budget) -> None:
    """The largest singular value below λ must count as zero. Power iteration among them shows it."""
    matrix = series.augmented.matrix
    side, negligible = Side.RIGHT, LEAST_SHARE * cut.kept
    # Z's own rounding lies in the range, and a long Z has much of it. So an image this long is projected.
    for k, suspect in enumerate((negligible, 0.0, cut.null)):
        image, side = matrix.oriented(side is Side.LEFT).precise_product(Z), side.other
        if blocks.norm(image) > suspect:
            image = replace(series, side=side).null_part(image, budget)[0]
        if k == 0 and blocks.norm(image) <= negligible:
            return
        sizes = blocks.norms(image)
        if not (sizes <= cut.null * blocks.norms(Z)).all():
            raise Unresolved
        Z = image / np.maximum(sizes, TINY)
