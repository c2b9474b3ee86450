"""Estimate a matrix's norm, condition and nullity with the solver's own set-up."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.matrix import Matrix
from .._algebra.power import Map
from .._algebra.status import AT_PRECISION_LIMIT, Failure, RouteFailed, Status
from .._driver.driver import Driver
from .._forms.touched import touched
from .._proximal.setup import Setup
from .._proximal.task import Block, Goal, Outcome
from .._runtime.budget import Budget, OutOfTime
from .null_space import logdet_within
from .problem import Problem

_NORM_PRODUCTS, _INVERSE_PRODUCTS = 60, 10
# Two digits are reported, so solves need few, and one that falls short may still serve.
_WANTED_ERROR, _USABLE_ERROR = 1e-5, 1e-2
# A null space is counted while the vectors that span it are this few and small. Beyond, it is sampled.
_MOST_COUNTED, _MOST_KEPT_ENTRIES = 512, 2**22
_BLOCK_WIDTH, _SAMPLES, _STANDARD_ERRORS = 16, 128, 4
# With this many to spare, projected signs reach farther than _WEAKEST along every null direction.
_SPARE_VECTORS, _WEAKEST = 10, 0.05
_STREAM = 1000  # clear of those that the solver's probes draw from

_OUT_OF_TIME = Failure(Status.BUDGET_EXHAUSTED, "The time ran out", "Raise max_time.")
_REMEDIES = {
    Status.RANK_UNCLEAR: "Set rcond inside a gap between singular values.",
    Status.BUDGET_EXHAUSTED: _OUT_OF_TIME.remedy,
}
_OTHER_REMEDY = "Try inner='direct', or set rcond."


@dataclass
class Survey:
    """What could not be found is None, and `failure` then says why."""

    structure: str
    norm: float
    inner: str | None = None  #: the route for one right-hand side
    condition: float | None = None  #: the largest singular value over the smallest that counts, from below
    nullity: int | None = None
    margin: int = 0  #: how far a sampled nullity may be off; 0 if it was counted
    unidentified: ndarray | None = None  #: the unknowns that a null vector touches
    logdet: float | None = None
    failure: Failure | None = None


def survey(problem: Problem, with_logdet: bool = False) -> Survey:
    """`problem` has a matrix with entries, and neither damping nor a mass."""
    scaled, matrix, settings = problem.scaled, problem.scaled.operator, problem.settings
    assert isinstance(matrix, Matrix)
    if scaled.is_zero:
        inner = "direct" if settings.inner == "auto" else settings.inner
        size, logdet = problem.shape[1], 0.0 if with_logdet else None
        return Survey("zero", 0.0, inner, nullity=size, unidentified=np.arange(size), logdet=logdet)
    budget, driver = Budget.starting_now(settings.max_time), problem.driver
    height, width = matrix.shape
    norm = _largest_singular_value(matrix.apply, matrix.adjoint.apply, _random(width, matrix), _NORM_PRODUCTS)
    found = Survey(_structure(matrix), float(blocks.times_power_of_two(np.array([norm]), scaled.exponent)[0]))
    try:
        search = driver.search(1, budget)
        setup = next(iter(search), None)
        if setup is None:
            found.inner = None if search.doubted is None else search.doubted.inner
            raise RouteFailed(search.failure)
        found.inner = setup.inner
        found.structure += _definiteness(matrix, setup, scaled.sign)
        forward, backward = (partial(_applied, driver.oriented(side), budget) for side in (False, True))
        inverse_norm = _largest_singular_value(forward, backward, _random(height, matrix), _INVERSE_PRODUCTS)
        found.condition = max(norm * inverse_norm, 1.0)
        # The shorter side has the smaller null space.
        wide = height < width
        deficiency, found.margin = _nullity(driver.oriented(wide), setup.oriented(wide), budget)
        found.nullity = deficiency + max(width - height, 0)
        found.unidentified = np.flatnonzero(touched(driver, budget))
        found.logdet = logdet_within(problem, False, budget) if with_logdet else None
    except RouteFailed as error:
        # A solve's remedies include options that have no meaning here.
        found.failure = replace(error.failure, remedy=_REMEDIES.get(error.failure.status, _OTHER_REMEDY))
    except OutOfTime:
        found.failure = _OUT_OF_TIME
    return found


def _random(size: int, matrix: Matrix) -> ndarray:
    return blocks.random_block(size, 1, matrix.dtype, _STREAM)


def _structure(matrix: Matrix) -> str:
    height, width = matrix.shape
    if height != width:
        return "tall" if height > width else "wide"
    if not matrix.is_hermitian:
        return "square"
    return "Hermitian" if matrix.dtype.kind == "c" else "symmetric"


def _definiteness(matrix: Matrix, setup: Setup, sign: float) -> str:
    """As much as the route has shown."""
    if not matrix.is_hermitian:
        return ""
    if matrix.semidefinite_diagonal is None:
        return " indefinite"
    if not setup.semidefinite:
        return ""
    return f" {'positive' if sign > 0 else 'negative'} {'semi' if setup.right.present else ''}definite"


def _largest_singular_value(forward: Map, backward: Map, start: ndarray, products: int) -> float:
    """From below, by Golub-Kahan: the best estimate that the vectors of a power iteration hold."""
    previous, vector, lengths = None, start / blocks.norm(start), []
    for apply in islice(cycle((forward, backward)), products):
        image = apply(vector)
        lengths.append(blocks.norm(image := image if previous is None else image - previous))
        if lengths[-1] <= 10 * _WANTED_ERROR * max(lengths):
            break
        previous, vector = lengths[-1] * vector, image / lengths[-1]
    return float(np.linalg.eigvalsh(np.diag(lengths, -1))[-1])


def _solved(driver: Driver, block: Block, budget: Budget) -> Outcome:
    outcome = driver.solve(block, Goal(_WANTED_ERROR), budget)
    budget.check()
    return outcome


def _applied(driver: Driver, budget: Budget, vector: ndarray) -> ndarray:
    outcome = _solved(driver, Block(vector), budget)
    if not outcome.estimate[0] <= _USABLE_ERROR:
        raise RouteFailed(outcome.ends[0])
    return outcome.X


def _nullity(driver: Driver, setup: Setup, budget: Budget) -> tuple[int, int]:
    """The dimension of the null space and its margin, from random signs z and the projection Π on it.

    The dimension is the rank of enough vectors Πz, and also the mean of ‖Πz‖², which needs no memory.
    """
    if setup.right.dimension is not None:
        return setup.right.dimension, 0
    most_counted = min(_MOST_COUNTED, _MOST_KEPT_ENTRIES / driver.operator.shape[1])
    squares, kept = np.zeros(0), list[Outcome]()
    while squares.size < _SAMPLES or kept:
        projected = _projected_signs(driver, squares.size, budget)
        squares = np.append(squares, blocks.dots(projected.X, projected.X))
        kept = [*kept, projected] if squares.mean() <= most_counted else []
        width = len(kept) * _BLOCK_WIDTH
        if width > squares.mean() + _SPARE_VECTORS and (rank := _rank(kept)) <= width - _SPARE_VECTORS:
            return rank, 0
    # Samples do not vary where the null vectors are just empty columns.
    margin = _STANDARD_ERRORS * squares.std(ddof=1) / squares.size**0.5
    return round(squares.mean()), 0 if margin < _USABLE_ERROR else math.ceil(margin + 0.5)


def _projected_signs(driver: Driver, stream: int, budget: Budget) -> Outcome:
    """With zero data, the limit of the iteration is the start's projection on the null space."""
    (height, width), dtype = driver.operator.shape, driver.operator.dtype
    Z = np.sign(blocks.random_block(width, _BLOCK_WIDTH, dtype, _STREAM + 1 + stream))
    outcome = _solved(driver, Block(np.zeros((height, _BLOCK_WIDTH), dtype), Z), budget)
    # All the kept errors together must stay below _WEAKEST. A larger null space is only sampled.
    if not (
        outcome.error <= np.maximum(_WEAKEST / _MOST_COUNTED**0.5 / 2, _WANTED_ERROR * outcome.size)
    ).all():
        raise RouteFailed(AT_PRECISION_LIMIT)
    return outcome


def _rank(projected: list[Outcome]) -> int:
    sizes = np.linalg.svd(np.hstack([part.X for part in projected]), compute_uv=False)
    return int((sizes > _WEAKEST).sum())
