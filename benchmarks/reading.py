"""read_matrix against scipy.io.mmread on a clean Matrix Market file."""

import tempfile
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

import proxinv_sparse as px

from .measure import duration, table, timed


def write_sample(path, entries):
    """Ten entries a row at random places, in order of columns, with values of full length."""
    rng, size = np.random.default_rng(0), entries // 10
    rows, columns = rng.integers(size, size=(2, entries))
    order = np.lexsort((rows, columns))
    matrix = sp.coo_array((rng.standard_normal(entries), (rows[order], columns[order])), shape=(size, size))
    scipy.io.mmwrite(path, matrix, symmetry="general")


def run(plan):
    entries = 100_000 if plan.quick else 10_000_000
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sample.mtx"
        write_sample(path, entries)
        theirs, expected = timed(lambda: scipy.io.mmread(path, spmatrix=False), seconds=10)
        ours, found = timed(lambda: px.read_matrix(path), seconds=20)
    if (found != expected.tocsr()).nnz:
        raise ArithmeticError("the two readers disagree")
    row = [f"{entries:,}", duration(ours), duration(theirs), f"{ours / theirs:.2f}"]
    return table(["Entries", "`read_matrix`, to CSR", "`mmread`, to COO", "Ratio"], [row])
