"""Selected inversion: chosen entries of left K† rightᴴ at about the cost of a factor, with their errors.

K is A or AᴴA. Its factor without one row and column for each null vector gives a generalised inverse G.
With Π for the projectors on those, K† = (I - Π) G (I - Π'), which is G less terms of low rank.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.gram import Gram
from .._algebra.matrix import Matrix, as_matrix
from .._algebra.operator import Operator
from .._algebra.status import RouteFailed
from .._driver.driver import Driver
from .._factors.backend import Fill, Pins
from .._factors.panels import PanelFactor, Structure
from .._rank.basis import Basis, OrthonormalBasis
from .._rank.pins import Inverse, components, firmest_pins
from .._rank.pivots import decomposed
from .._rank.scaling import Scaling, scaled_gram
from .._rank.vectors import as_dense, pattern_of, place_within
from .._runtime.budget import Budget
from .._solvers.cg import MANY_NULL_VECTORS

#: The solve that confirms a selection has this many, and shares its set-up with the null spaces.
CONFIRMING_COLUMNS = 3
# With this many probes, a column's error is understated by the margin about once in 10⁹ times.
_PROBES, _MARGIN = 8, 20
# The largest of many samples of rounding needs only that margin. One entry's own needs this.
_LONE_MARGIN = 1e6
# The roundings that are charged to each term of an entry, against cancellation among them.
_ROUNDINGS = 16
# The terms of low rank are summed this many at a time.
_WIDTH = 64


@dataclass(frozen=True)
class Sandwich:
    """left K† rightᴴ"""

    A: Matrix
    driver: Driver  #: for A, whose null spaces it knows
    squared: bool  #: K is AᴴA, and otherwise A
    left: Matrix
    right: Matrix
    #: Whether `left` and `right` vanish on the null space, so that any generalised inverse will do.
    hides_null_space: bool = False

    def terms(self, rows: ndarray, cols: ndarray) -> float:
        """The products that it takes to form K, and these entries from its inverse."""
        left, right, own = (
            np.diff(part.csr.indptr).astype(float) for part in (self.left, self.right, self.A)
        )
        return float((left[rows] * right[cols]).sum() + (own**2).sum() * self.squared)


class Selection:
    def __init__(
        self, wanted: Sandwich, K: Operator, inverse: Inverse, bases: tuple[Basis, Basis], budget: Budget
    ) -> None:
        """`bases` are those of the null spaces of K and Kᴴ."""
        self._wanted, self._K, self._inverse, self._budget = wanted, K, inverse, budget
        self._bases = (OrthonormalBasis.empty(K),) * 2 if wanted.hides_null_space else bases

    def _solve(self, B: ndarray, adjoint: bool) -> ndarray:
        inverse = self._inverse.adjoint if adjoint else self._inverse
        return self._bases[adjoint].removed_from(inverse(self._bases[not adjoint].removed_from(B)))

    def apply(self, D: ndarray) -> ndarray:
        wanted = self._wanted
        return wanted.left.apply(self._solve(wanted.right.adjoint.apply(D), adjoint=False))

    def _missed(self, B: ndarray, adjoint: bool) -> ndarray:
        """The error of a solve, as one step of refinement shows it."""
        residual = self._K.oriented(adjoint).residual(B, self._solve(B, adjoint), precise=True)
        return self._solve(residual, adjoint)

    def sharpen(self, rank: int) -> None:
        """Add a term that takes back most of the factor's error, which lies along the softest directions."""
        self._budget.check()
        loads = self._wanted.right.adjoint
        directions = np.linalg.qr(self._missed(loads.apply(loads.random(rank, f"rank {rank}")), False))[0]
        term = directions, self._missed(np.ascontiguousarray(directions), adjoint=True)
        self._inverse = replace(self._inverse, terms=(*self._inverse.terms, term))

    def column_errors(self) -> tuple[ndarray, ndarray]:
        """Of every column, a bound on the error of `apply`, and the norm.

        For a normal vector z, entry j of Qᴴz has the norm of Q's column j as its deviation. The like holds
        for the error, which one step of refinement shows.
        """
        wanted = self._wanted
        B = wanted.left.adjoint.apply(wanted.left.adjoint.random(_PROBES, "selected inversion"))
        X = self._solve(B, adjoint=True)
        errors = self._solve(self._K.adjoint.residual(B, X, precise=True), adjoint=True)
        images = (blocks.reals(wanted.right.apply(one)) for one in (errors, X))
        error, norm = (np.sqrt(np.einsum("ij,ij->i", one, one) / one.shape[1]) for one in images)
        return _MARGIN * error + self._projection_errors(B), norm

    def _projection_errors(self, B: ndarray) -> ndarray:
        """The rounding in taking a column's null part out, which no residual shows."""
        (N, U), right = self._bases, self._wanted.right
        if not U.size:
            return np.zeros(right.shape[0])
        sizes, unprojected = abs(U.vectors.columns), abs(self._inverse.adjoint(N.removed_from(B))).max(axis=1)
        amounts = (sizes.T @ unprojected) / abs(U.gram.diagonal()) * U.condition**0.5
        return _ROUNDINGS * EPS * right.magnitudes((sizes @ amounts)[:, None])[:, 0]

    def entries(self, rows: ndarray, cols: ndarray, norms: ndarray) -> tuple[ndarray, ndarray]:
        """The entries, and the recurrence's rounding in them over the `norms` of their columns."""
        left, right, factor, scaling = (
            self._wanted.left,
            self._wanted.right,
            self._inverse.factor,
            self._inverse.scaling,
        )
        assert isinstance(factor, PanelFactor)
        sides = (
            one.rescaled(np.ones(one.shape[0]), by).csr
            for one, by in ((left, scaling.columns), (right, scaling.rows))
        )
        found, sizes, sample = factor.entries(next(sides), next(sides), (rows, cols), self._budget)
        labels = components(self._K)[1]
        if not all(_lie_within(basis, labels) for basis in self._bases):
            labels = np.zeros_like(labels)
        is_joined = _row_labels(left, labels)[rows] == _row_labels(right, labels)[cols]
        for X, Y in self._low_rank_terms(labels):
            self._budget.check()
            terms = (left.csr @ X)[rows] * (right.csr @ Y)[cols].conj()
            found, sizes = found + is_joined * terms.sum(axis=1), sizes + is_joined * abs(terms).sum(axis=1)
        found[norms == 0] = sizes[norms == 0] = sample[norms == 0] = 0
        sample = blocks.ratio(sample, norms)
        sampled = np.minimum(_MARGIN * sample.max(), _LONE_MARGIN * (sample + EPS))
        return found, _ROUNDINGS * EPS * blocks.ratio(sizes, norms) + sampled

    def _low_rank_terms(self, labels: ndarray) -> Iterator[tuple[ndarray, ndarray]]:
        """Blocks X and Y whose X Yᴴ add up to K† less the factor's inverse, within each component."""
        inverse, (N, U) = self._inverse, self._bases
        for left, right in inverse.terms:
            for start in range(0, left.shape[1], _WIDTH):
                yield as_dense(left[:, start : start + _WIDTH]), as_dense(right[:, start : start + _WIDTH])
        for picked in _selectors(N, labels):  # Π G
            yield -N.combined(N.solve_gram(picked)), inverse.adjoint(N.combined(picked))
        for picked in _selectors(U, labels):  # (I - Π) G Π'
            yield -N.removed_from(inverse(U.combined(picked))), U.combined(U.solve_gram(picked))


def _lie_within(basis: Basis, labels: ndarray) -> bool:
    """Whether each vector keeps to one component. Those from a random search do not."""
    rows, numbers = basis.vectors.sparse.nonzero()
    own = np.zeros(basis.size, labels.dtype)
    own[numbers] = labels[rows]
    return bool((own[numbers] == labels[rows]).all())


def _selectors(basis: Basis, labels: ndarray) -> Iterator[ndarray]:
    """Each column picks one vector from every component, so that many components cost as much as one."""
    V = basis.vectors
    squares = abs(V.block) ** 2
    places = place_within(np.rint(V.sums(labels[:, None] * squares) / V.sums(squares)))
    for start in range(0, count := places.max(initial=-1) + 1, _WIDTH):
        yield (places[:, None] == np.arange(start, min(start + _WIDTH, count))).astype(V.block.dtype)


def _row_labels(matrix: Matrix, labels: ndarray) -> ndarray:
    """The component in which each row lies. Raises `RouteFailed` if one lies in several."""
    met = labels[matrix.csr.indices]
    first = np.append(met, -1)[matrix.csr.indptr[:-1]]
    if (np.repeat(first, np.diff(matrix.csr.indptr)) != met).any():
        raise RouteFailed
    return first


def selection_of(wanted: Sandwich, rows: ndarray, cols: ndarray, most: Fill, budget: Budget) -> Selection:
    """Raises `TooMuchFill` or `RouteFailed`."""
    A = wanted.A
    if A.shape[1] - A.shape[0] > MANY_NULL_VECTORS:  # their basis would be dense, and dearer than the columns
        raise RouteFailed
    if wanted.squared:
        K: Operator = Gram(A)
        E, scaling = scaled_gram(A)
    else:
        K, scaling = A, Scaling.of(A)
        E = A.rescaled(scaling.rows, scaling.columns)
    budget.check()
    needed = pattern_of(wanted.left.csr)[rows].T @ pattern_of(wanted.right.csr)[cols] + pattern_of(E.csr)
    budget.check()
    stages = wanted.driver.system.options.stages
    structure = Structure(as_matrix(needed).rows, most, budget, stages=stages)
    is_hermitian = wanted.squared or A.is_hermitian
    right = _basis(wanted.driver, budget)
    left = right if is_hermitian else _basis(wanted.driver.oriented(True), budget)
    # The last pivots are neighbours. A body that was held there would be so soft that G would cost digits.
    held = firmest_pins(right.vectors, scaling.columns)
    factored, pins = partial(PanelFactor, structure, E, is_hermitian, budget), Pins(held, held)
    inverse = Inverse(factored(pins), scaling)
    # Small pivots that are not zero need terms of their own.
    if inverse.factor.pins.columns.size > right.size:
        inverse = decomposed(K, scaling, factored, None, budget, pins).inverse
    return Selection(wanted, K, inverse, (right, left), budget)


def _basis(driver: Driver, budget: Budget) -> Basis:
    basis = driver.null_space(budget, CONFIRMING_COLUMNS).projector
    assert isinstance(basis, Basis)
    return basis
