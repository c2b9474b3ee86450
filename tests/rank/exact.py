"""Singular matrices in uneven units, whose entries are exact, with their pseudo-inverses in rationals."""

from fractions import Fraction

import numpy as np
import scipy.sparse as sp

rational = np.frompyfunc(Fraction, 1, 1)


def reduced(A):
    """The reduced row echelon form, and the columns of its pivots."""
    A, pivots = A.copy(), []
    for j in range(A.shape[1]):
        row = len(pivots)
        if (below := np.flatnonzero(A[row:, j] != 0)).size:
            A[[row, row + below[0]]] = A[[row + below[0], row]]
            A[row] /= A[row, j]
            for i in np.flatnonzero(A[:, j] != 0):
                if i != row:
                    A[i] -= A[i, j] * A[row]
            pivots.append(j)
    return A[: len(pivots)], pivots


def least_norm(M, d):
    """M†d and the nullity. With M = C R in full rank, M† = Rᵀ(CᵀM Rᵀ)⁻¹Cᵀ."""
    M = rational(M)
    R, pivots = reduced(M)
    C = M[:, pivots]
    solved = reduced(np.column_stack([C.T @ M @ R.T, C.T @ rational(d)]))[0][:, -1]
    return (R.T @ solved).astype(float), M.shape[1] - len(pivots)


def powers_of_two(rng, size, bits):
    return np.exp2(rng.integers(-bits, bits + 1, size))


def incidence(rng, nodes, edges):
    B = np.zeros((edges, nodes))
    for row in B:
        row[rng.choice(nodes, 2, replace=False)] = 1, -1
    return B


def network(rng):
    B = incidence(rng, nodes := rng.integers(4, 12), rng.integers(3, 2 * nodes))
    return B.T @ (powers_of_two(rng, (len(B), 1), 8) * B)


def queue(rng):
    size = rng.integers(4, 14)
    up, down = (rng.integers(1, 4, size) * powers_of_two(rng, size, 6) for _ in range(2))
    Q = np.diag(up, 1) + np.diag(down, -1)
    return Q - np.diag(Q.sum(axis=1))


def design(rng):
    rows = rng.integers(10, 20)
    dummies = [np.eye(levels)[rng.integers(levels, size=rows)] for levels in rng.integers(2, 5, 2)]
    return np.column_stack([*dummies, rng.integers(-9, 10, rows)])


def tied(rng):
    K = network(rng)
    B = incidence(rng, len(K), 3)
    B = np.vstack([B, B[0] + B[1]])
    return np.block([[K, B.T], [B, np.zeros((4, 4))]])


def flows(rng):
    return incidence(rng, nodes := rng.integers(4, 10), rng.integers(3, 2 * nodes)).T


STRUCTURES = network, queue, design, tied, flows


def in_uneven_units(seed):
    """M and d. Rows, columns or both are scaled by powers of two, which keeps M exactly singular."""
    rng = np.random.default_rng(seed)
    M = STRUCTURES[seed % len(STRUCTURES)](rng)
    rows, columns = (powers_of_two(rng, size, rng.choice([0, 4, 12])) for size in M.shape)
    M = M * np.outer(rows, columns)
    return sp.csr_array(M), rows * rng.integers(-20, 21, len(M)) + M @ rng.integers(-3, 4, M.shape[1])
