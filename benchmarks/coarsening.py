"""Whole solves on plane grids with each way to coarsen, in CPU time on one thread.

python -m benchmarks.coarsening
"""

import time
from math import inf
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp

import proxinv_sparse as px
from proxinv_sparse._preconditioners import amg

from .measure import duration, shown, table, timed

SIDE, ROUNDS = 200, 5


def plane_grid(conductivity=1.0):
    """Finite volumes, held along one side. The conductivity has a value for each face."""
    step, same = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(SIDE - 1, SIDE)), sp.eye_array(SIDE)
    G = sp.vstack([sp.kron(step, same), sp.kron(same, step)], format="csr")
    flux = sp.diags_array(conductivity * np.ones(G.shape[0])) @ G
    return sp.csr_array(G.T @ flux + sp.diags_array(1.0 * (np.arange(SIDE**2) < SIDE)))


def cases():
    """The name, the matrix, and numbers of columns."""
    faces = 2 * SIDE * (SIDE - 1)
    yield "Poisson", plane_grid(), (1, 64, 256)
    yield "Anisotropy of 1e3", plane_grid(np.repeat([1, 1e-3], faces // 2)), (64,)
    rough = np.exp(2 * np.random.default_rng(0).standard_normal(faces))
    yield "Lognormal conductivity", plane_grid(rough), (64,)


def solve(M, D, by_pyamg):
    """The seconds and the iterations."""
    with patch.object(amg, "_MANY_COLUMNS", 0 if by_pyamg else inf):
        seconds, result = timed(
            lambda: px.lstsq(M, D, inner="amg", rtol=1e-6, threads=1), most=1, clock=time.process_time
        )
    assert result.converged and ("PyAMG" in result.method) == by_pyamg, result
    return seconds, result.inner_iterations


def main():
    rows = []
    for name, M, counts in cases():
        for columns in counts:
            D = np.random.default_rng(0).standard_normal((M.shape[0], columns))
            rounds = [[solve(M, D, by_pyamg) for by_pyamg in (False, True)] for _ in range(ROUNDS)]
            ours, theirs = map(min, zip(*rounds, strict=True))
            cells = [f"{duration(seconds)} ({iterations})" for seconds, iterations in (ours, theirs)]
            rows.append(shown([name, columns, *cells, f"{theirs[0] / ours[0]:.2f}"]))
    print(table(["Matrix", "Columns", "Aggregation", "PyAMG", "Ratio"], rows))


if __name__ == "__main__":
    main()
