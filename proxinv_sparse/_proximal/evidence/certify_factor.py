"""Set up a route on a sparse factor. That a matrix factors proves nothing, so probes confirm the rank."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._algebra import blocks
from ..._algebra.blocks import EPS
from ..._algebra.matrix import Matrix, nearest_powers_of_two, without_zeros
from ..._algebra.status import CROWDED, SCALING_CHANGES_RANK, SINGULAR, RouteFailed
from ..._algebra.step import InnerRule, Residual
from ..._factors.superlu import Singular, factorize
from ..._kernels.matching import has_perfect_matching
from ..._krylov.systems import NotSemidefinite
from ..._preconditioners import preconditioners
from ..._routes.augmented import Augmented, AugmentedStepper, RescaledStepper, Side, Unresolved, Unstable
from ..._routes.choice import KrylovPlan
from ..._routes.costs import Fill
from ..._routes.rank import RankRule
from ..._routes.route import NullSpace, Route
from ..._routes.square import SquareStepper
from ..._runtime.budget import Budget
from ..loop import Iterate, proximal_loop
from .probe import VANISHED

# Two normal probes both have less than this along a given vector about once in two thousand.
_LEAST_SHARE = 0.03
_POWER_ROUNDS = 4
# λ / ‖M‖ for the augmented factor. The first allows diagonal pivots, and so far less fill.
_WEIGHTS = (2.4e-7, 3e-11)
_LOWEST_WEIGHT = 2e-15
# Where diagonal pivots fail at the first λ, a larger one is still far cheaper than pivoting.
_STURDIER_WEIGHT = 2e-6
# A factor without pivoting that leaves more of an error than this is made again with it.
_STABLE = 1e-4


def certify_square(matrix: Matrix, rank: RankRule, declared: bool, fill: Fill, budget: Budget) -> Route:
    """Factor M itself. `declared` says that the caller called it semidefinite."""
    # SuperLU may corrupt memory when a column has no pivot to choose from.
    if not (matrix.diagonal.all() or has_perfect_matching(matrix.csr.indptr, matrix.csr.indices)):
        raise RouteFailed(SINGULAR)
    plausible = matrix.semidefinite_diagonal is not None
    semidefinite = plausible and (declared or not matrix.has_singular_minor)
    rows, columns = matrix.equilibration
    even = matrix.rescaled(rows, columns)
    by_columns = even.csr.tocsc()

    def confirmed(diagonal_pivots: float | None) -> tuple[SquareStepper, float]:
        try:
            factor = factorize(by_columns, diagonal_pivots, budget)
        except Singular:
            raise RouteFailed(SINGULAR) from None
        stepper = SquareStepper(matrix, factor, rows[:, None], columns[:, None])
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            even_smallest, smallest = _smallest_singular_values(stepper)
            if not (smallest > rank.cut if rank.explicit else even_smallest > rank.relative * even.norm):
                raise RouteFailed(SINGULAR)
            if declared and factor.has_negative_pivot:
                raise NotSemidefinite
            contraction = min(0.5, max(_contraction(stepper, budget), EPS * even.norm / even_smallest))
        smallest = max(smallest, even_smallest / rows.max() / columns.max())
        return replace(stepper, contraction=contraction), smallest

    stepper = None
    if not plausible and _suits_diagonal_pivots(even, by_columns):
        with suppress(RouteFailed):
            stepper, smallest = confirmed(0.0)
    if stepper is None or stepper.contraction > _STABLE:
        stepper, smallest = confirmed((0.0 if declared else 0.01) if semidefinite else None)
    definite = semidefinite and not stepper.factor.has_negative_pivot
    return Route("direct", stepper, stepper.adjoint, 0.0, smallest, reuse=_reuse(stepper, definite, fill))


def _suits_diagonal_pivots(even: Matrix, by_columns: sp.csc_array) -> bool:
    """A full diagonal in a nearly symmetric pattern, where a symmetric ordering halves the fill."""
    lopsided = abs(np.diff(even.csr.indptr - by_columns.indptr)).sum()
    return bool(even.shape[0] > 500 and lopsided <= 0.1 * even.csr.nnz and even.diagonal.all())


def _smallest_singular_values(stepper: SquareStepper) -> tuple[float, float]:
    """Lower bounds for the equilibrated matrix and for M, from powers of the inverse."""
    matrix = stepper.matrix
    Z = blocks.random_block(matrix.shape[0], 4, matrix.dtype, stream=4)
    growth, unscaled = np.full(4, _LEAST_SHARE ** (-1 / _POWER_ROUNDS)), np.arange(4) >= 2
    for _ in range(_POWER_ROUNDS):
        before, after = np.where(unscaled, stepper.rows, 1.0), np.where(unscaled, stepper.columns, 1.0)
        Z = stepper.factor.solve(Z, stepper.transposed, before, after)
        sizes = blocks.norms(Z)
        growth *= sizes ** (1 / _POWER_ROUNDS)
        Z /= sizes
        stepper = stepper.adjoint
    scaled, plain = np.nan_to_num(1 / growth.reshape(2, 2).max(axis=1))
    return float(scaled), float(plain)


def _contraction(stepper: SquareStepper, budget: Budget) -> float:
    """What a step leaves of an error, measured on a probe that must vanish."""
    matrix = stepper.matrix
    start = stepper.columns * blocks.random_block(matrix.shape[0], 2, matrix.dtype, stream=5)
    iterate, sizes = Iterate(matrix, None, start, precise=False), []

    def schedule(k: int) -> tuple[float, InnerRule]:
        return 0.0, lambda candidate: candidate.size >= 0

    for _ in proximal_loop(iterate, stepper, schedule, Budget(budget.deadline)):
        sizes.append(blocks.norm(iterate.X / stepper.columns))
        if sizes[-1] <= VANISHED:
            break
        if len(sizes) == 8:
            raise RouteFailed(SINGULAR)
    return sizes[0] / _LEAST_SHARE


def _reuse(stepper: SquareStepper, definite: bool, fill: Fill) -> KrylovPlan | None:
    """An old factor preconditions new values for as long as that is cheaper than factoring them."""
    solve, solve_adjoint = stepper.solve, stepper.adjoint.solve
    source = preconditioners.from_map(solve if definite else lambda G: solve(solve_adjoint(G)))
    # The probe and the data each take that many iterations, and a run is cut at twice the patience.
    # Without definiteness an iteration takes two solves, and even slight changes take twice as many.
    cost, fewest = (4, 3) if definite else (16, 6)
    patience = fill.factor_seconds / fill.solve_seconds(1) / cost
    plan = KrylovPlan(
        "", "direct", energy=definite, preconditioners=lambda _: source, patience=patience, basis_limit=1
    )
    return plan if patience >= fewest else None


def certify_augmented(matrix: Matrix, rank: RankRule, budget: Budget) -> Route:
    if matrix.shape[0] < matrix.shape[1]:
        return certify_augmented(matrix.adjoint, rank, budget).adjoint
    sizes = matrix.adjoint.row_sizes
    if not rank.explicit and 0 < 1e3 * sizes.min() < sizes.max():
        route = _with_even_columns(matrix, nearest_powers_of_two(1 / without_zeros(sizes)), budget)
        if route is not None:
            return route
    return _lowering_weight(matrix, rank, budget)


def _with_even_columns(matrix: Matrix, columns: ndarray, budget: Budget) -> Route | None:
    """The route of a matrix that has full rank once its columns are evened out."""
    even = matrix.rescaled(np.ones(matrix.shape[0]), columns)
    try:
        route = _lowering_weight(even, RankRule.of(even, None), budget)
    except RouteFailed:
        return None
    if route.doubt is not None or route.right.present:
        return None
    assert isinstance(route.stepper, AugmentedStepper) and isinstance(route.adjoint_stepper, AugmentedStepper)
    return replace(
        route,
        stepper=RescaledStepper(route.stepper, route.remaining, columns=columns[:, None]),
        adjoint_stepper=RescaledStepper(route.adjoint_stepper, route.remaining, rows=columns[:, None]),
        shift=0.0,
        remaining=0.0,
        smallest=route.smallest / columns.max(),
    )


def _lowering_weight(matrix: Matrix, rank: RankRule, budget: Budget) -> Route:
    """Lower λ until every singular value is either far above it or counts as zero."""
    rungs = [(weight, 12) for weight in _WEIGHTS if weight > 10 * rank.relative]
    rungs.append((max(rank.relative, _LOWEST_WEIGHT), 1000 if rank.explicit else 60))
    regularised = None
    while rungs:
        weight, most_terms = rungs.pop(0)
        try:
            augmented = Augmented(matrix, weight * rank.norm, budget)
            regularised = regularised or augmented
            return _probed(augmented, rank, most_terms, budget)
        except (Singular, Unresolved) as error:
            if weight == _WEIGHTS[0] and isinstance(error, Singular | Unstable):
                rungs.insert(0, (_STURDIER_WEIGHT, most_terms))
    if regularised is None:
        raise RouteFailed(CROWDED)
    steppers = AugmentedStepper(regularised), AugmentedStepper(regularised, Side.RIGHT)
    return Route(
        "direct", *steppers, regularised.weight**2, right=NullSpace(True), left=NullSpace(True), doubt=CROWDED
    )


def _filtered_probe(augmented: Augmented, most_terms: int, budget: Budget) -> tuple[ndarray, float, int]:
    """A probe's null part, a bound on φ for the singular values that are kept, and the terms it took."""

    def rate(remnant: float, terms: int) -> float:
        return (max(remnant, EPS**2) / (0.1 * _LEAST_SHARE)) ** (1 / terms)

    start = blocks.random_block(augmented.matrix.shape[1], 2, augmented.matrix.dtype, stream=6)
    tolerance = EPS * blocks.norms(start)
    Z = augmented.filtered(start, Side.RIGHT, tolerance, budget)
    if blocks.norm(Z) <= VANISHED:  # the rank is full, and φ² takes fewer solves than the series
        Z = augmented.filtered(Z, Side.RIGHT, tolerance, budget)
        return Z, rate(blocks.norm(Z), 2), 2
    null_vectors, last_term, terms = augmented.null_part(start, Side.RIGHT, most_terms, budget, Z)
    # The last term bounds u = 4φ(1 - φ) for every singular value.
    u = rate(float(last_term.max()), terms)
    if u > 0.98:
        raise Unresolved
    return null_vectors, u / (2 + 2 * (1 - u) ** 0.5), terms


def _probed(augmented: Augmented, rank: RankRule, most_terms: int, budget: Budget) -> Route:
    matrix, weight = augmented.matrix, augmented.weight
    null_vectors, phi, terms = _filtered_probe(augmented, most_terms, budget)
    smallest = min(weight * (1 / phi - 1) ** 0.5, rank.norm)
    if smallest <= rank.cut:
        raise Unresolved
    forward = AugmentedStepper(augmented, smallest=smallest)
    backward = AugmentedStepper(
        augmented, Side.RIGHT, smallest if matrix.shape[0] == matrix.shape[1] else 0.0
    )
    right, left, doubt = NullSpace(), NullSpace(matrix.shape[0] > matrix.shape[1]), None
    if blocks.norm(null_vectors) > VANISHED:
        most_terms += most_terms // 2
        dropped = (
            weight
            if weight <= rank.null
            else _largest_dropped(augmented, null_vectors, rank, most_terms, budget)
        )
        forward = AugmentedStepper(augmented, projection_terms=most_terms, dropped=dropped)
        backward = replace(forward, data_side=Side.RIGHT)
        right = left = NullSpace(True, leak=(8 + 2 * terms) * EPS)
        doubt = SCALING_CHANGES_RANK if rank.depends_on_scaling(matrix, null_vectors) else None
    route = Route(
        "direct", forward, backward, weight**2, smallest, (weight / smallest) ** 2, right, left, doubt=doubt
    )
    return replace(route, sharpened=partial(_with_sharper_bound, route, matrix)) if right.present else route


def _with_sharper_bound(route: Route, matrix: Matrix, budget: Budget) -> Route:
    """Bound σ by powers of the pseudo-inverse. The series says only that it is well above λ."""
    Z, steppers = (
        blocks.random_block(matrix.shape[0], 2, matrix.dtype, stream=7),
        (route.stepper, route.adjoint_stepper),
    )
    growth = np.full(2, _LEAST_SHARE ** (-1 / _POWER_ROUNDS))
    for turn in range(_POWER_ROUNDS):
        Z = (
            steppers[turn % 2]
            .step(Residual(Z), route.shift, lambda candidate: candidate.size >= 0, budget)
            .delta
        )
        sizes = blocks.norms(Z)
        growth *= sizes ** (1 / _POWER_ROUNDS)
        Z /= np.maximum(sizes, 1e-300)
    # A step falls short of the pseudo-inverse by the share that remains.
    smallest = max(route.smallest, 1 / max((1 + route.remaining) * growth.max(), 1 / matrix.norm))
    return replace(route, smallest=smallest, remaining=route.shift / smallest**2)


def _largest_dropped(
    augmented: Augmented, Z: ndarray, rank: RankRule, most_terms: int, budget: Budget
) -> float:
    """The largest singular value below λ, by power iteration among them. It must count as zero."""
    matrix, side = augmented.matrix, Side.RIGHT
    negligible = _LEAST_SHARE * rank.cut
    for turn in range(3):
        image = (matrix if side is Side.RIGHT else matrix.adjoint).precise_product(Z)
        side = side.other
        # Z's own rounding lies in the range, and a long Z has much of it.
        if blocks.norm(image) > (negligible, 0.0, rank.null)[turn]:
            image = augmented.null_part(image, side, most_terms, budget)[0]
        if turn == 0 and blocks.norm(image) <= negligible:
            break
        sizes = blocks.norms(image)
        if not (sizes <= rank.null * blocks.norms(Z)).all():
            raise Unresolved
        Z = image / np.maximum(sizes, 1e-300)
    return rank.null
