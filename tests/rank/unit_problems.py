"""Seeded problems of whole numbers, put into other units, with answers from rational arithmetic."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy.linalg
import scipy.sparse as sp


def _whole(rng, shape, rank=None):
    if rank is not None:
        return _whole(rng, (shape[0], rank)) @ _whole(rng, (rank, shape[1]))
    return rng.integers(-3, 4, shape) * (rng.random(shape) < rng.choice([0.5, 1.0]))


def _stiffness(rng, size):
    """A ring of springs with chords, which may float."""
    ends = np.c_[np.arange(size), np.roll(np.arange(size), 1)], rng.integers(0, size, (size // 2, 2))
    G = np.eye(size, dtype=int)[np.vstack(ends)[:, 0]] - np.eye(size, dtype=int)[np.vstack(ends)[:, 1]]
    return G.T * rng.integers(1, 9, len(G)) @ G + np.diag(rng.integers(0, 2, size) * rng.integers(2))


def saddle_point(rng):
    size, ties = rng.integers(4, 10), rng.integers(1, 5)
    B = _whole(rng, (ties, size), rng.choice([None, max(1, ties - 1)]))
    if rng.random() < 0.4:  # ties between unknowns, which leave a floating body floating
        B[:, 0] -= B.sum(axis=1)
    K = _stiffness(rng, size)
    if rng.random() < 0.3:
        K = K + (wind := np.triu(_whole(rng, (size, size)))) - wind.T
    return np.block([[K, B.T], [B, np.zeros((ties, ties), int)]]), [size, ties], [size, ties]


def coupled_blocks(rng):
    sizes = rng.integers(2, 6, rng.integers(2, 4))
    M = scipy.linalg.block_diag(*(_stiffness(rng, size) for size in sizes))
    M[: sizes[0], sizes[0] :] = _whole(rng, (sizes[0], sizes[1:].sum())) * rng.integers(2)
    return (M + M.T if rng.random() < 0.5 else M), sizes, sizes


def deficient(rng):
    rows, columns = rng.integers(2, 6, (2, 2))
    rows = columns if rng.random() < 0.4 else rows
    shape = rows.sum(), columns.sum()
    return _whole(rng, shape, rng.integers(1, min(shape) + 1)), rows, columns


def regression(rng):
    count, groups, covariates = rng.integers(12, 20), rng.integers(2, 4, 2), rng.integers(1, 3)
    dummies = [np.eye(size, dtype=int)[rng.integers(0, size, count)] for size in groups]
    return (
        np.hstack([*dummies, rng.integers(1, 99, (count, covariates))]),
        [count],
        [groups.sum(), covariates],
    )


KINDS = saddle_point, coupled_blocks, deficient, regression


def solved_exactly(A, B):
    table = np.hstack([A, B])
    for i in range(len(A)):
        pivot = i + np.flatnonzero(table[i:, i])[0]
        table[[i, pivot]] = table[[pivot, i]]
        table[i] = table[i] / table[i, i]
        table -= np.outer(np.where(np.arange(len(A)) == i, 0, table[:, i]), table[i])
    return table[:, len(A) :]


@dataclass
class Case:
    whole: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    d: np.ndarray
    rank: int
    uncertainty: float  #: of the answer, since M as stored may be rounded

    @property
    def M(self):
        return sp.csr_array(self.whole * np.outer(self.rows, self.columns))

    def spanning(self):
        """The places of independent rows, and of independent columns."""
        return (scipy.linalg.qr(A, pivoting=True)[2][: self.rank] for A in (self.whole.T, self.whole))

    def answer(self):
        """M† = Rᵀ(CᵀM Rᵀ)⁻¹Cᵀ, for rows R and columns C of M that span its ranges."""
        exact, (some_rows, some_columns) = np.frompyfunc(Fraction, 1, 1), self.spanning()
        M = self.whole.astype(object) * np.outer(exact(self.rows), exact(self.columns))
        R, C = M[some_rows], M[:, some_columns]
        return (R.T @ solved_exactly(C.T @ M @ R.T, C.T @ exact(self.d)[:, None]))[:, 0].astype(float)


def drawn(seed):
    rng, whole = np.random.default_rng(seed), np.zeros(0)
    while not whole.any():
        whole, row_blocks, column_blocks = KINDS[seed % len(KINDS)](rng)
    decades, each, rounded = rng.choice([2, 5, 10.5]), rng.random() < 0.2, rng.random() < 0.3

    def units(blocks):
        blocks = np.ones(sum(blocks), int) if each and len(blocks) > 1 else blocks
        bits = np.repeat(rng.uniform(-1, 1, len(blocks)) * decades * np.log2(10) / (1 + each), blocks)
        return np.exp2(bits if rounded else bits.round())

    rows, columns = units(row_blocks), units(column_blocks)
    columns = rows if list(row_blocks) == list(column_blocks) and rng.random() < 0.6 else columns
    d = rows * (
        whole @ rng.standard_normal(len(columns)) + rng.choice([0, 1]) * rng.standard_normal(len(rows))
    )
    return Case(whole, rows, columns, d, np.linalg.matrix_rank(whole), 1e-10 if rounded else 3e-16)
