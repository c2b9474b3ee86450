"""Vouch for the augmented factor: split probes into their parts above and below λ."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy import ndarray

from ..._algebra import blocks
from ..._algebra.blocks import EPS, TINY
from ..._algebra.matrix import Matrix
from ..._algebra.power import LEAST_SHARE
from ..._algebra.status import Unresolved
from ..._factors.augmented import Augmented, Side
from ..._projectors.series import SignSeries
from ..._routes.augmented_step import AugmentedStepper
from ..._routes.certified import Certified, NullSpace
from ..._routes.rank import RankRule
from ..._routes.route import Attempt
from ..._runtime.budget import Budget
from .inverse_iteration import with_sharper_bound
from .probe import VANISHED

_PROBES = 4
# Past this u, a singular value is too near λ to be put on either side.
_UNDECIDED = 0.98


def by_filter(attempt: Attempt, augmented: Augmented, most_terms: int) -> Certified:
    matrix, weight, rank, budget = augmented.matrix, augmented.weight, attempt.subject.rank, attempt.budget
    null_vectors, phi, terms = _filtered_probes(SignSeries(augmented, Side.RIGHT, most_terms), budget)
    smallest = min(weight * (1 / phi - 1) ** 0.5, rank.norm)
    if smallest <= rank.cut:
        raise Unresolved
    height, width = matrix.shape
    forward = AugmentedStepper(augmented, smallest=smallest)
    backward = AugmentedStepper(augmented, Side.RIGHT, smallest if height == width else 0.0)
    found = Certified(
        forward, backward, weight**2, smallest, (weight / smallest) ** 2, left=NullSpace(height > width)
    )
    if blocks.norm(null_vectors) <= VANISHED:
        return found
    forward = AugmentedStepper(
        augmented, projection_terms=most_terms + most_terms // 2, dropped=min(weight, rank.null)
    )
    if weight > rank.null:
        _require_null(forward, null_vectors[:, :2].copy(), rank, budget)
    # Fewer independent null vectors than probes are all that there are.
    directions, sizes, _ = np.linalg.svd(null_vectors, full_matrices=False)
    counted = int((sizes > VANISHED).sum())
    angle = (8 + 2 * terms) * EPS
    found = replace(
        found,
        stepper=forward,
        adjoint_stepper=replace(forward, data_side=Side.RIGHT),
        right=NullSpace(
            True, None, angle, forward.projector(Side.RIGHT), counted if counted < _PROBES else None
        ),
        left=NullSpace(True, None, angle, forward.projector(Side.LEFT)),
        doubt=attempt.subject.doubt_about(directions[:, :counted], complete=counted < _PROBES),
    )
    return replace(found, sharpened=partial(with_sharper_bound, found, matrix))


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


def _require_null(stepper: AugmentedStepper, Z: ndarray, rank: RankRule, budget: Budget) -> None:
    """The largest singular value below λ must count as zero. Power iteration among them shows it."""
    matrix: Matrix = stepper.augmented.matrix
    side, negligible = Side.RIGHT, LEAST_SHARE * rank.cut
    # Z's own rounding lies in the range, and a long Z has much of it. So an image this long is projected.
    for k, suspect in enumerate((negligible, 0.0, rank.null)):
        image, side = matrix.oriented(side is Side.LEFT).precise_product(Z), side.other
        if blocks.norm(image) > suspect:
            image = stepper.projector(side).null_part(image, budget)[0]
        if k == 0 and blocks.norm(image) <= negligible:
            return
        sizes = blocks.norms(image)
        if not (sizes <= rank.null * blocks.norms(Z)).all():
            raise Unresolved
        Z = image / np.maximum(sizes, TINY)
