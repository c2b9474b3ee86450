"""Find, refine and check a basis of the null space, for the routes that deflate one."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from ..._algebra import blocks
from ..._algebra.blocks import EPS
from ..._algebra.matrix import Matrix
from ..._algebra.status import LARGE_NULL_SPACE, VAST_NULL_SPACE, RouteFailed
from ..._algebra.step import Candidate, InnerRule
from ..._kernels import structure
from ..._krylov.stepper import KrylovStepper
from ..._projectors.basis import Basis
from ..._routes.choice import LARGEST_BASIS
from ..._runtime.budget import Budget
from ..loop import Iterate, proximal_loop
from .probe import Probed, Prober


def guessed_basis(prober: Prober, graph: Matrix | None, hints: ndarray | None) -> Basis:
    """The cheap candidates that prove null: a constant on each component of `graph`, and the hints."""
    operator = prober.stepper.operator
    size = operator.shape[1]
    labels = np.zeros(size, np.int32) if graph is None else structure.breadth_first(*graph.rows[:2], size)[0]
    basis = _null_constants(prober, labels)
    if hints is not None and hints.shape[0] == size and hints.shape[1]:
        if operator.dtype.kind != "c":
            hints = blocks.reals(hints)
        hints = np.ascontiguousarray(hints, operator.dtype)
        basis = _with_null_directions(
            prober, basis, hints / np.maximum(blocks.norms(hints), 1e-300), slack=1.0
        )
    return basis


def _null_constants(prober: Prober, labels: ndarray) -> Basis:
    """The constants on those of the labelled sets where a constant is null."""
    operator, count = prober.stepper.operator, int(labels.max()) + 1
    weights = None if prober.weights is None else prober.weights[:, 0] ** 4
    allowed = (prober.rank.null / 2) ** 2 * np.bincount(labels, weights)
    null = _misfits(prober, labels, np.ones(count)) <= allowed
    if not null.any():
        return Basis(np.empty((labels.size, 0), operator.dtype))
    # The sets may come from a preconditioner, and M may join them. Unequal constants show that.
    if count > 1:
        unequal = null * np.sin(blocks.random_block(count, 1, np.dtype(float), stream=8)[:, 0] * 100)
        if (_misfits(prober, labels, unequal) > 4 * allowed).any():
            return _null_constants(prober, np.zeros_like(labels))
    numbers = np.where(null, np.cumsum(null) - 1, -1).astype(np.int32)
    return Basis.of_pieces(np.ones(labels.size, operator.dtype), numbers[labels])


def _misfits(prober: Prober, labels: ndarray, constants: ndarray) -> ndarray:
    """Each set's share of ‖M v‖², for the v that takes these constants on the sets."""
    operator = prober.stepper.operator
    squares = abs(operator.apply(constants.astype(operator.dtype)[labels, None])[:, 0]) ** 2
    if constants.size == 1 or not (prober.energy_form or isinstance(operator, Matrix)):
        return np.full(constants.size, squares.sum())
    if (
        isinstance(operator, Matrix) and not prober.energy_form
    ):  # a row counts against the sets of its entries
        labels, squares = labels[operator.csr.indices], np.repeat(squares, np.diff(operator.csr.indptr))
    return np.bincount(labels, squares, constants.size)


def _with_null_directions(prober: Prober, basis: Basis, vectors: ndarray, slack: float) -> Basis:
    """Add those directions in the span of `vectors` that have no more energy than a null vector may."""
    directions = basis.new_directions(vectors, weakest=1e-7)
    if directions.shape[1] == 0:
        return basis
    image = prober.stepper.operator.apply(directions)
    if prober.energy_form:
        rotation = np.linalg.eigh(directions.conj().T @ image)[1]
    else:
        rotation = np.linalg.svd(image, full_matrices=False)[2].conj().T
    directions = blocks.combinations(directions, rotation)
    null = prober.energies(directions) <= prober.in_energy(slack * prober.rank.null) * prober.squares(
        directions
    )
    return basis.with_orthonormal(directions[:, null])


def complete_basis(prober: Prober, basis: Basis, limit: int, budget: Budget) -> tuple[Basis, Probed]:
    """Extend `basis` until a probe kept clear of it vanishes. Returns that last probe too."""
    null, stream = prober.rank.null, 10
    while True:
        stream += 2
        deflated = prober.deflated(basis)
        probed = deflated.run(1, stream, budget, null / 4, null)
        found = probed.null_vectors
        if found.shape[1] == 0:
            return basis, probed
        # An orthogonal projection leaves of a standard normal probe a squared length near the nullity.
        if prober.projects_orthogonally and prober.squares(found)[0] > 1.5 * LARGEST_BASIS:
            raise RouteFailed(VAST_NULL_SPACE)
        if basis.dense.shape[1] >= limit:
            raise RouteFailed(LARGE_NULL_SPACE)
        basis = basis.extended(found / blocks.norms(found), weakest=0.0)
        if stream > 12:  # one null vector is common, and a second suggests more
            width = 8 if stream == 14 else 16
            found = prober.deflated(basis).run(width, stream + 1, budget, null / 4, null).null_vectors
            if found.shape[1]:
                basis = _with_null_directions(prober, basis, found / blocks.norms(found), slack=4.0)


def leak_of(stepper: KrylovStepper, basis: Basis, shift: float) -> float:
    """A bound on the angle between `basis` and the true null space."""
    residual = Iterate(stepper.operator, None, basis.representatives)
    bounds = stepper.error_from_residual(residual.residual, shift)
    return float(np.linalg.norm(bounds + residual.residual_noise / _smallest(stepper))) + 2 * EPS


def _smallest(stepper: KrylovStepper) -> float:
    return stepper.spectrum.smallest ** (1 / stepper.form.power)


def polished(stepper: KrylovStepper, basis: Basis, shift: float, budget: Budget) -> tuple[Basis, float]:
    """Refine `basis` by steps on zero data that stay clear of it. Returns the new basis and its leak."""

    def rule(candidate: Candidate) -> ndarray:
        return candidate.error <= np.maximum(EPS, 1e-7 * candidate.size)

    def schedule(k: int) -> tuple[float, InnerRule]:
        return shift, rule

    previous = leak = np.inf
    for _ in range(60):
        left = None if stepper.data_null_space is None else basis
        stepper = replace(stepper, null_space=basis, data_null_space=left)
        iterate = Iterate(stepper.operator, None, basis.representatives)
        noise = iterate.residual_noise / _smallest(stepper)
        step = next(proximal_loop(iterate, stepper, schedule, budget))
        budget.check()
        basis = basis.rebuilt_from(iterate.X)
        # An exact step is one of inverse iteration: it leaves (dropped / kept) of the angle it found.
        kept_over_dropped = _smallest(stepper) / max(largest_dropped(stepper, basis), 1e-300)
        rate = min(0.5, kept_over_dropped**-stepper.form.power)
        leak = float(np.linalg.norm(step.error + noise + 2 * rate * blocks.norms(step.delta)))
        if leak <= 2 * EPS * basis.size**0.5 or not leak < 0.7 * previous:
            break
        previous = leak
    return basis, leak + 2 * EPS


def largest_dropped(stepper: KrylovStepper, basis: Basis) -> float:
    """‖M V‖₂ for the basis V, roughly."""
    image = stepper.operator.precise_product(basis.representatives)
    if basis.labels is None:
        return blocks.spectral_norm(image)
    # The pieces share a column, and each was tested when it was guessed.
    pieces = blocks.norm(image[:, :1].copy()) / basis.piece_count**0.5
    return max(pieces, blocks.spectral_norm(image[:, 1:].copy())) if image.shape[1] > 1 else pieces
