"""Time and memory on the multigrid route, as the unknowns grow tenfold."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import scipy.sparse as sp

import proxinv_sparse as px

from . import problems
from .measure import checked, duration, in_fresh_process, peak_bytes, table, timed

CASES = [
    (partial(problems.poisson, dimensions=2), (316, 1000), (50, 158)),
    (partial(problems.poisson, dimensions=3), (46, 99), (13, 28)),
]


def solve_stored(folder):
    """Seconds, and the bytes by which the first solve raised the peak of the process."""
    A, (load, answer) = sp.load_npz(Path(folder, "matrix.npz")), np.load(Path(folder, "vectors.npy"))
    small = problems.poisson(30, 2).matrix
    px.lstsq(small, np.ones(small.shape[0]), inner="amg")  # loads the kernels
    before = psutil.Process().memory_info().rss
    checked(px.lstsq(A, load, inner="amg").x, answer)
    added = peak_bytes() - before
    return timed(lambda: px.lstsq(A, load, inner="amg"), seconds=8)[0], added


def measured(problem):
    A = problem.matrix
    with tempfile.TemporaryDirectory() as folder:
        sp.save_npz(Path(folder, "matrix.npz"), A, compressed=False)
        np.save(Path(folder, "vectors.npy"), problem.load_and_answer())
        seconds, added = in_fresh_process(solve_stored, folder)
    return problem, seconds, added, added / (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes)


def run(plan):
    rows = []
    for family, *sides in CASES:
        (small, large), seconds, added, multiples = zip(
            *map(measured, map(family, sides[plan.quick])), strict=True
        )
        slower, larger = seconds[1] / seconds[0], added[1] / added[0]
        rows.append(
            [
                small.name,
                f"{small.size:,} to {large.size:,}",
                " to ".join(map(duration, seconds)),
                f"{slower:.1f}",
                " to ".join(f"{count / 1e6:.0f} MB" for count in added),
                f"{larger:.1f}",
                f"{multiples[1]:.1f}",
            ]
        )
    header = ["Problem", "Unknowns", "Time", "Growth", "Peak memory", "Growth"]
    return table([*header, "Peak over the matrix"], rows)
