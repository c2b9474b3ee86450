"""Many vectors in a few dense columns. Those that no row of M joins can share one, and so one solve."""

from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.sparse.csgraph import connected_components

from .._algebra.matrix import Matrix
from .._algebra.recovery.values import colours_of
from .._algebra.space import LOCAL, Space
from .._runtime.budget import Budget
from .._runtime.lazy import lazy
from .._runtime.sizes import require_memory

#: A matrix with a column for each vector.
Columns: TypeAlias = ndarray | sp.sparray
# Dense products are quicker than sparse ones once this share of the entries is stored.
_DENSE_SHARE = 0.1
# Refinement holds about this many blocks at once.
_COPIES = 8


@dataclass(frozen=True)
class Vectors:
    """The first columns of `block` are shared, and each further one is a single vector."""

    block: ndarray
    owners: ndarray  #: for each entry of the shared columns, the number of its vector, or -1
    shared: int = 0  #: how many vectors those columns hold
    space: Space = LOCAL

    @classmethod
    def dense(cls, block: ndarray, space: Space = LOCAL) -> Self:
        return cls(np.ascontiguousarray(block), np.empty((len(block), 0), np.int32), 0, space)

    @classmethod
    def packed(cls, columns: Columns, matrix: Matrix, budget: Budget) -> Self:
        """Sparse columns share a dense one where they meet different rows of `matrix`."""
        if isinstance(columns, ndarray) or not columns.shape[1]:
            return cls.dense(as_dense(columns))
        entries, count = sp.coo_array(columns), columns.shape[1]
        own = pattern_of(sp.csr_array(columns))
        colours = colours_of(sp.vstack([pattern_of(matrix.csr) @ own, own]).tocsc(), np.inf, budget)
        block = new_block(columns.shape[0], colours.max() + 1, columns.dtype)
        owners = np.full(block.shape, -1, np.int32)
        block[entries.row, colours[entries.col]] = entries.data
        owners[entries.row, colours[entries.col]] = entries.col
        # Alone in its component, a vector has all of it, since refinement may fill its zeros.
        labels = linked(matrix.csr)[: matrix.shape[1]]
        for owner in owners.T:
            least, greatest = np.full(labels.max() + 1, count), np.full(labels.max() + 1, -1)
            np.minimum.at(least, labels[owner >= 0], owner[owner >= 0])
            np.maximum.at(greatest, labels, owner)
            owner[:] = np.where((least == greatest)[labels], greatest[labels], owner)
        return cls(block, owners, count)

    @property
    def count(self) -> int:
        return self.shared + self.single.shape[1]

    @property
    def single(self) -> ndarray:
        return self.block[:, self.owners.shape[1] :]

    def with_block(self, block: ndarray) -> Self:
        """Other values in the same places. What lies outside them is dropped."""
        if self.owners.size:
            block = block.copy()
            block[:, : self.owners.shape[1]][self.owners < 0] = 0
        return replace(self, block=np.ascontiguousarray(block))

    def with_single(self, single: ndarray) -> Self:
        return replace(self, block=np.hstack([self.block[:, : self.owners.shape[1]], single]))

    def sums(self, values: ndarray) -> ndarray:
        """For each vector, the sum of these real numbers over its places."""
        width = self.owners.shape[1]
        shared = np.bincount(self.owners.ravel() + 1, values[:, :width].ravel(), self.shared + 1)[1:]
        return self.space.total(np.concatenate([shared, values[:, width:].sum(axis=0)]))

    def lengths(self, block: ndarray | None = None) -> ndarray:
        block = self.block if block is None else block
        if not self.shared and (block.size or self.space.is_distributed):
            return self.space.norms(np.ascontiguousarray(block))
        with np.errstate(under="ignore", over="ignore"):
            return np.sqrt(self.sums(abs(block) ** 2))

    def spread(self, values: ndarray) -> ndarray:
        """A block that has each vector's value in all its places, and zeros elsewhere."""
        shared = np.append(values[: self.shared], np.zeros(1, values.dtype))[self.owners]
        return np.hstack([shared, np.broadcast_to(values[self.shared :], self.single.shape)])

    def images(self, matrix: Matrix, block: ndarray) -> Self:
        """A product of `matrix` with a block in these places, as vectors."""
        if not self.shared:
            return self.dense(block)
        pattern = pattern_of(matrix.csr)
        sums, counts = pattern @ (self.owners + 1.0), pattern @ (self.owners >= 0).astype(float)
        return type(self)(block, np.rint(sums / np.maximum(counts, 1)).astype(np.int32) - 1, self.shared)

    @lazy
    def sparse(self) -> sp.csr_array:
        numbers = np.broadcast_to(np.arange(self.shared, self.count, dtype=np.int32), self.single.shape)
        owners = np.hstack([self.owners, numbers])
        stored = (owners >= 0) & (self.block != 0)
        starts = np.concatenate([[0], np.cumsum(stored.sum(axis=1))])
        return sp.csr_array((self.block[stored], owners[stored], starts), shape=(len(owners), self.count))

    def compact(self) -> Self:
        """With a dense column for each, if sharing columns saves little."""
        return self if 2 * self.block.shape[1] < self.count else self.dense(as_dense(self.columns))

    @lazy
    def columns(self) -> Columns:
        """In whichever form is quicker to multiply."""
        if not self.shared:
            return self.block
        is_dense = self.sparse.nnz > _DENSE_SHARE * len(self.block) * self.count
        return self.sparse.toarray() if is_dense else self.sparse


def new_block(height: int, width: int, dtype: np.dtype) -> ndarray:
    """Zeros, if there is room to work on them. Raises `MemoryError`."""
    require_memory((_COPIES * height, width), dtype)
    return np.zeros((height, width), dtype)


def as_dense(columns: Columns) -> ndarray:
    return columns if isinstance(columns, ndarray) else columns.toarray()


def pattern_of(csr: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((np.ones(csr.nnz), csr.indices, csr.indptr), csr.shape)


def linked(csr: sp.csr_array) -> ndarray:
    """The components of the columns, and then of the rows, which the entries join."""
    size, starts = sum(csr.shape), np.concatenate([np.zeros(csr.shape[1], csr.indptr.dtype), csr.indptr])
    return connected_components(
        sp.csr_array((np.ones(csr.nnz), csr.indices, starts), (size, size)), directed=False
    )[1]


def place_within(labels: ndarray) -> ndarray:
    """Each item's number among those with its label."""
    order, places = np.argsort(labels, kind="stable"), np.empty(labels.size, int)
    places[order] = np.arange(labels.size) - np.searchsorted(labels[order], labels[order])
    return places


def members_of(labels: ndarray) -> list[ndarray]:
    """The items with each label from 0 on."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
