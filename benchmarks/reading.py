"""Time read_matrix against scipy.io.mmread on a clean Matrix Market file. The target is a ratio below 3.

python benchmarks/reading.py [--entries N] [--order columns|rows|random]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from proxinv_sparse.io.read import read_matrix


def write_sample(path: Path, entries: int, order: str) -> None:
    """Ten entries a row at random places, with values of full length."""
    rng = np.random.default_rng(0)
    size = max(entries // 10, 1)
    rows, columns = rng.integers(size, size=(2, entries))
    if order != "random":
        sequence = np.lexsort((rows, columns) if order == "columns" else (columns, rows))
        rows, columns = rows[sequence], columns[sequence]
    matrix = sp.coo_array((rng.standard_normal(entries), (rows, columns)), shape=(size, size))
    scipy.io.mmwrite(path, matrix, symmetry="general")


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=10_000_000)
    parser.add_argument("--order", choices=["columns", "rows", "random"], default="columns")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sample.mtx"
        write_sample(path, options.entries, options.order)
        print(f"{options.entries:,} entries, {path.stat().st_size / 1e6:.0f} MB, order: {options.order}")
        theirs, ours = [], []
        for _ in range(options.repeats):
            theirs.append(seconds(lambda: scipy.io.mmread(path, spmatrix=False)))
            ours.append(seconds(lambda: read_matrix(path)))
        if (read_matrix(path) != scipy.io.mmread(path, spmatrix=False).tocsr()).nnz:
            raise SystemExit("the two readers disagree")
    print(f"mmread, to COO       {min(theirs):6.2f} s")
    print(f"read_matrix, to CSR  {min(ours):6.2f} s  (first call, which loads Numba: {ours[0]:.2f} s)")
    print(f"ratio                {min(ours) / min(theirs):6.2f}")


if __name__ == "__main__":
    main()
