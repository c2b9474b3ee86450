"""The projector that a basis of the null space gives, whether that is dense or sparse, in any metric."""

from collections.abc import Callable
from itertools import islice
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._algebra import blocks
from .._algebra.blocks import combinations
from .._algebra.margins import POWER_MARGIN
from .._algebra.matrix import Matrix, with_narrow_indices
from .._algebra.operator import Operator
from .._algebra.power import Map, power_iteration
from .._algebra.space import LOCAL, Space
from .._algebra.status import Unresolved
from .._algebra.step import Projector
from .._kernels import columns
from .._runtime.budget import UNLIMITED, Budget
from .._runtime.lazy import lazy
from .vectors import Columns, Vectors, as_dense, members_of

# Up to this many dense vectors our kernels are as quick as BLAS, and do not wake its threads.
_FEW_VECTORS = 16
# A Gram matrix of up to this order is inverted densely.
_DENSE_GRAM = 1000
# The least ratio of a Gram matrix's eigenvalues at which it can stand in for an SVD.
_PLAINLY_INDEPENDENT = 1e-4
_POWER_ROUNDS, _MOST_PASSES = 6, 4


class Basis(Projector):
    """X → X - V G⁻¹ VᴴB X, with the Gram matrix G = VᴴB V. The metric B is the identity unless given."""

    def __init__(self, vectors: Vectors, metric: Matrix | None = None) -> None:
        self.vectors, self.space, self._metric = vectors, vectors.space, metric
        self.size: int = vectors.count

    @lazy
    def _products(self) -> tuple[Map, Map]:
        """With V and with Vᴴ."""
        V = self.vectors
        if V.count > _FEW_VECTORS and isinstance(dense := V.columns, ndarray):
            return dense.__matmul__, lambda X: (X.conj().T @ dense).conj().T
        matrix = Matrix(with_narrow_indices(V.sparse.sorted_indices()))
        return matrix.apply, lambda X: matrix.adjoint.apply(np.ascontiguousarray(X))

    def combined(self, amounts: ndarray) -> ndarray:
        return self._products[0](np.ascontiguousarray(amounts))

    def shares(self, X: ndarray) -> ndarray:
        """VᴴX"""
        return self.space.total(np.ascontiguousarray(self._products[1](X)))

    @lazy
    def gram(self) -> Columns:
        V = self.vectors.columns
        gram = V.conj().T @ (V if self._metric is None else self._metric.csr @ V)
        return (
            self.space.total(as_dense(gram))
            if self.size <= _DENSE_GRAM or self.space.is_distributed
            else gram
        )

    @lazy
    def _gram_inverse(self) -> tuple[Map, ndarray]:
        """That of the Gram matrix with a unit diagonal, and the scales that give it one."""
        scales = np.maximum(abs(self.gram.diagonal()), blocks.TINY)[:, None] ** -0.5
        gram = self.gram * scales * scales.T
        try:
            if isinstance(gram, ndarray):
                return np.linalg.inv(gram).__matmul__, scales
            lu, dtype = splu(with_narrow_indices(sp.csc_array(gram))), gram.dtype
        except (np.linalg.LinAlgError, RuntimeError):
            raise Unresolved from None
        return lambda C: np.ascontiguousarray(lu.solve(blocks.seen_by(dtype, C))).view(C.dtype), scales

    def solve_gram(self, C: ndarray) -> ndarray:
        inverse, scales = self._gram_inverse
        return scales * inverse(scales * C)

    @lazy
    def condition(self) -> float:
        """At least the norm of the inverse Gram matrix of the vectors at unit length."""
        if self.size < 2:
            return 1.0
        start = blocks.random_block(self.size, 1, self.vectors.block.dtype, "gram")
        try:
            growths = power_iteration([self._gram_inverse[0]], start, LOCAL)
        except Unresolved:  # the vectors are dependent to working precision
            return np.inf
        return POWER_MARGIN * float(next(islice(growths, _POWER_ROUNDS, None))[0])

    def amounts(self, X: ndarray) -> ndarray:
        """Of each vector in X."""
        return self.solve_gram(self.shares(X if self._metric is None else self._metric.apply(X)))

    def remove(self, X: ndarray, budget: Budget = UNLIMITED) -> ndarray:
        if self.size:
            X -= self.combined(self.amounts(X))
        return X

    def removed_from(self, X: ndarray, budget: Budget = UNLIMITED) -> ndarray:
        """A pass leaves the rounding of what it took out, so they go on until that is small."""
        X = self.remove(np.array(X, order="C"))
        for _ in range(_MOST_PASSES if self.size else 0):
            X -= (part := self.combined(self.amounts(X)))
            if (self.space.norms(part) <= self.space.norms(X) / self.condition).all():
                break
        return X

    def overlapping(self) -> list[ndarray]:
        """The groups of several vectors that overlap one another."""
        labels = connected_components(sp.csr_array(self.gram != 0), directed=False)[1]
        return [group for group in members_of(labels) if group.size > 1]

    def orthonormal(self) -> ndarray:
        """A dense basis of the same space."""
        V = self.vectors
        dense = as_dense(V.sparse if V.shared else V.block) / V.lengths()
        for group in self.overlapping():
            rows = np.flatnonzero(dense[:, group].any(axis=1))
            dense[np.ix_(rows, group)] = orthonormalised(dense[np.ix_(rows, group)], self.space)
        return dense


class OrthonormalBasis(Basis):
    """What a random search builds up: constants on separate components, and then single dense vectors."""

    condition = 1.0

    @classmethod
    def empty(cls, operator: Operator) -> Self:
        return cls(Vectors.dense(np.empty((operator.held_shape[1], 0), operator.dtype), operator.space))

    @classmethod
    def of_pieces(cls, pieces: Vectors) -> Self:
        """Of vectors that do not overlap."""
        return cls(pieces.with_block(pieces.block * pieces.spread(1 / pieces.lengths())))

    def solve_gram(self, C: ndarray) -> ndarray:
        return C

    def overlapping(self) -> list[ndarray]:
        return []

    @lazy
    def _as_rows(self) -> ndarray | None:
        """A few vectors as dense rows, which is fastest for one column."""
        V = self.vectors
        if not self.size or V.shared > 4 or self.space.is_distributed:
            return None
        return np.ascontiguousarray(
            np.vstack([*(V.block[:, 0] * (V.owners[:, 0] == k) for k in range(V.shared)), V.single.T])
        )

    def remove(self, X: ndarray, budget: Budget = UNLIMITED) -> ndarray:
        if X.shape[1] == 1 and X.dtype.kind != "c" and self._as_rows is not None:
            columns.remove_span(self._as_rows, X.reshape(-1))
            return X
        return super().remove(X)

    def new_directions(self, vectors: ndarray, weakest: float) -> ndarray:
        """Those in which `vectors` reach farther than `weakest` outside this basis."""
        if not vectors.shape[1]:
            return vectors
        outside, space = self.removed_from(vectors), self.space
        squares, rotation = np.linalg.eigh(space.gram(outside, outside))
        plain = squares > max(_PLAINLY_INDEPENDENT * squares[-1], 2 * weakest**2)
        rest = combinations(outside, rotation[:, ~plain])
        if plain.any() and (plain.all() or space.spectral_norm(rest) < weakest):
            return self.removed_from(orthonormalised(combinations(outside, rotation[:, plain]), space))
        directions, sizes, _ = space.svd(outside)
        return self.removed_from(directions[:, sizes > weakest])

    def with_directions(self, directions: ndarray) -> Self:
        return type(self)(self.vectors.with_single(np.hstack([self.vectors.single, directions])))

    def extended(self, vectors: ndarray, weakest: float) -> Self:
        return self.with_directions(self.new_directions(vectors, weakest)) if vectors.shape[1] else self

    def moved_to(self, block: ndarray) -> Self:
        """After a small change to the block of its vectors."""
        moved = self.vectors.with_block(block)
        pieces = self.of_pieces(moved.with_single(block[:, :0]))
        return pieces.with_directions(orthonormalised(pieces.removed_from(moved.single), self.space))


class DependentBasis(Projector):
    """Sparse vectors, such as the columns of a discrete gradient, that may be too many for a factor."""

    is_exact = True

    def __init__(self, vectors: Matrix, solve_gram: Callable[[ndarray, ndarray, Budget], ndarray]) -> None:
        """`solve_gram` reaches half the working precision, or else the residuals that it is given."""
        self.vectors, self._solve_gram = vectors, solve_gram

    def remove(self, X: ndarray, budget: Budget = UNLIMITED) -> ndarray:
        adjoint = self.vectors.adjoint
        negligible = blocks.EPS / 50 * blocks.norms(adjoint.magnitudes(X))  # well under the rounding of VᴴX
        amounts = self._solve_gram(adjoint.apply(X), negligible, budget)
        X[:] = self.vectors.residual(X, amounts, precise=True)
        return X


class Joined(Projector):
    """Null spaces that are orthogonal to one another."""

    def __init__(self, *parts: Projector) -> None:
        self.parts, self.is_exact = parts, all(part.is_exact or not part for part in parts)

    def remove(self, X: ndarray, budget: Budget = UNLIMITED) -> ndarray:
        for part in self.parts:
            part.remove(X, budget)
        return X


def orthonormalised(X: ndarray, space: Space) -> ndarray:
    """Unlike an SVD's vectors, combinations of the columns themselves stay in their span to an ulp."""
    for _ in range(2 if X.shape[1] else 0):
        triangle = np.linalg.cholesky(space.gram(X, X), upper=True)
        X = combinations(X, np.linalg.inv(triangle))
    return X
