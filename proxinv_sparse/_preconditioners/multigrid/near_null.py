"""Find the vectors that a Hermitian semidefinite matrix nearly annihilates, from its entries."""

from itertools import combinations

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._algebra.matrix import without_zeros
from ..._algebra.sparse_blocks import Blocks
from ..._runtime.budget import Budget
from .coordinates import coordinates
from .nodes import sample_of
from .vcycle import Level

# The constant is no near-null vector if the first share of the rows have an unexplained sum above the second
# share of their size. Supports and masses explain positive sums, except in a Laplacian with changed signs.
_DOUBTFUL_ROWS, _UNEXPLAINED = 0.25, 0.01
_SWEEPS = 6
# Neighbouring entries of a computed null vector count as equal within this share of its largest.
_EQUAL = 1e-8


def rigid_motions(A: sp.csr_array, members: ndarray, budget: Budget) -> ndarray:
    """A system's translations, then its rotations if it is elastic. They are unit, but not orthogonal."""
    side = members.shape[1]
    points = coordinates(Blocks.between(members, A), budget) if side <= 3 else None
    planes = [] if points is None else list(combinations(range(side), 2))
    motions = np.zeros((A.shape[0], side + len(planes)))
    motions[members, np.arange(side)] = 1
    if points is not None:
        for column, (a, b) in enumerate(planes, side):
            motions[members[:, a], column], motions[members[:, b], column] = -points[:, b], points[:, a]
    return motions / without_zeros(np.linalg.norm(motions, axis=0))


def relaxed_constant(A: sp.csr_array, budget: Budget) -> ndarray | None:
    """What Gauss-Seidel on A x = 0 makes of the constant, or None if the constant itself serves.

    It does not where the unknowns have units, signs or phases of their own.
    """
    sample = sample_of(A.shape[0])
    rows = A[sample]
    sums, sizes = rows.sum(axis=1), abs(rows).sum(axis=1)
    is_signed_laplacian = abs(sizes - 2 * A[sample, sample]) < _UNEXPLAINED * abs(sums)
    unexplained = np.where(is_signed_laplacian, abs(sums), abs(sums - abs(sums)))
    if np.mean(unexplained > _UNEXPLAINED * sizes) < _DOUBTFUL_ROWS:
        return None
    level = Level.of(A)
    vector, zeros = np.ones((A.shape[0], 1), A.dtype), np.zeros((A.shape[0], 1), A.dtype)
    for _ in range(_SWEEPS):
        budget.check()
        level.sweep_backward(zeros, vector)
    return vector if 0 < abs(vector).max() < np.inf else None


def is_locally_constant(vectors: ndarray, A: sp.csr_array) -> bool:
    """Whether they only tell A's components apart, as its aggregates do anyway. A sample of rows decides."""
    sample = sample_of(A.shape[0])
    rows = A[sample]
    steps = vectors[rows.indices] - vectors[np.repeat(sample, np.diff(rows.indptr))]
    return vectors.shape[1] > 1 and bool(np.all(abs(steps) <= _EQUAL * abs(vectors[sample]).max(axis=0)))
