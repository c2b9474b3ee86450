"""The space of vectors whose rows are spread over the ranks of an MPI communicator."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy import ndarray

from .. import blocks
from ..space import Space
from .collective import CARRIED, meet

T = TypeVar("T")

# Random rows are drawn in stretches of this many, each from a stream of its own, whoever holds them.
_STRETCH = 8192
# Between these no square that matters has left the range of floats.
_SAFE_SQUARES = 1e-280, 1e280


class Ranks(Space):
    is_distributed = True

    def __init__(self, comm: Any, shape: tuple[int, int], rows: range, columns: range) -> None:
        """For an M of this shape, of which this rank holds these `rows`. Its share of x is `columns`."""
        self.comm, (height, width) = comm, shape
        below = range(height + columns.start, height + columns.stop)  # the rows that a damping adds
        self._ranges = {height + width: (rows, below), height: (rows,), width: (columns,)}
        self._firsts = {height + width: rows.start + columns.start, height: rows.start, width: columns.start}

    def collectively(self, call: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
        """Make a call in which the ranks wait for one another, unless one of them has failed."""
        meet(self.comm)
        return call(*arguments, **keywords)

    def held(self, size: int) -> int:
        return sum(map(len, self._ranges[size]))

    def first(self, size: int) -> int:
        """How many rows the earlier ranks hold. PETSc numbers the rows held here from there on."""
        return self._firsts[size]

    def places(self, size: int) -> ndarray:
        return np.concatenate([np.arange(one.start, one.stop) for one in self._ranges[size]])

    def dense_mat(self, X: ndarray, size: int) -> Any:
        """A copy, as a Mat with that many rows in all."""
        from petsc4py import PETSc

        mat = self.collectively(PETSc.Mat().createDense, ((len(X), size), (None, X.shape[1])), comm=self.comm)
        self.collectively(mat.assemble)
        if X.size:
            mat.getDenseArray()[:] = X
        return mat

    def total(self, sums: ndarray) -> ndarray:
        own = np.array(sums, float, order="C")
        if own.size <= CARRIED:
            return meet(self.comm, own.ravel()).reshape(own.shape)
        self.collectively(self.comm.Allreduce, own, whole := np.empty_like(own))
        return whole

    def greatest(self, values: ndarray) -> ndarray:
        from mpi4py import MPI

        own = np.array(values, float, order="C")
        self.collectively(self.comm.Allreduce, own, whole := np.empty_like(own), MPI.MAX)
        return whole

    def gathered(self, item: T) -> list[T]:
        return self.collectively(self.comm.allgather, item)

    def norms(self, X: ndarray) -> ndarray:
        if not X.shape[1]:
            return np.zeros(0)
        squares = self.dots(X, X)
        if squares.min() > _SAFE_SQUARES[0] and squares.max() < _SAFE_SQUARES[1]:
            return np.sqrt(squares)
        exponents = np.frexp(self.peaks(X))[1]
        X = blocks.times_power_of_two(X, -exponents)
        return blocks.times_power_of_two(np.sqrt(self.dots(X, X)), exponents)

    def random(self, size: int, width: int, dtype: np.dtype, stream: int | str) -> ndarray:
        parts = [np.empty((0, width), dtype)]
        for held in filter(None, self._ranges[size]):
            for start in range(held.start - held.start % _STRETCH, held.stop, _STRETCH):
                drawn = blocks.random_block(
                    min(_STRETCH, held.stop - start), width, dtype, f"{stream} {start}"
                )
                parts.append(drawn[max(held.start - start, 0) :])
        return np.concatenate(parts)

    def anywhere(self, flag: bool) -> bool:
        return bool(meet(self.comm, np.array([flag]))[0])

    def qr(self, X: ndarray) -> tuple[ndarray, ndarray]:
        """The triangles are merged in pairs up a tree, and their factors applied on the way down (TSQR)."""
        comm, (Q, R) = self.comm, np.linalg.qr(X)
        meet(comm)
        rank, stride, merges = comm.rank, 1, []
        while stride < comm.size and rank % (2 * stride) == 0:
            if (child := rank + stride) < comm.size:
                own, (factor, R) = len(R), np.linalg.qr(np.vstack([R, comm.recv(source=child, tag=0)]))
                merges.append((child, own, factor))
            stride *= 2
        if rank:
            comm.send(R, rank - stride, tag=0)
        rotation = comm.recv(source=rank - stride, tag=0) if rank else np.eye(len(R))
        for child, own, factor in reversed(merges):
            comm.send(factor[own:] @ rotation, child, tag=0)
            rotation = factor[:own] @ rotation
        R = comm.bcast(R)
        return Q @ rotation, R

    def svd(self, X: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        Q, R = self.qr(X)
        U, values, Vh = np.linalg.svd(R, full_matrices=False)
        return Q @ U, values, Vh
