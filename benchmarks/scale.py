"""Peak memory of a streamed inverse as its columns grow, and the gain from a second Dask worker."""

import math
import tempfile
import time
from importlib import import_module
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.sparse as sp

import proxinv_sparse as px

from .measure import in_fresh_process, peak_bytes, table

ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def neumann_grid(grid: list[int]) -> sp.csr_array:
    steps = [sp.eye_array(size - 1, size, k=1) - sp.eye_array(size - 1, size) for size in grid]
    return sp.kronsum(*(step.T @ step for step in reversed(steps)), format="csr")


def exact_column(grid: list[int], column: int) -> np.ndarray:
    """The cosine transform diagonalises the grid's Laplacian."""
    eigenvalues = np.add.outer(*(4 * np.sin(np.pi * np.arange(size) / (2 * size)) ** 2 for size in grid))
    eigenvalues[0, 0] = np.inf
    unit = np.eye(1, eigenvalues.size, column).reshape(grid)
    return scipy.fft.idctn(scipy.fft.dctn(unit) / eigenvalues).ravel()


def sampled_error(path: Path, grid: list[int]) -> float:
    stored = np.load(path, mmap_mode="r") if path.suffix == ".npy" else import_module("zarr").open_array(path)
    pairs = (
        (stored[:, j], exact_column(grid, j)) for j in np.linspace(0, stored.shape[1] - 1, 20, dtype=int)
    )
    return float(np.max([np.linalg.norm(found - exact) / np.linalg.norm(exact) for found, exact in pairs]))


def timed_save(grid: list[int], columns: int, name: str, client: object = None) -> dict[str, float]:
    """One save with its set-up. The peak is read before the file is mapped for checking."""
    M = neumann_grid(grid)
    with tempfile.TemporaryDirectory() as folder:
        path, start = Path(folder) / name, time.perf_counter()
        saved = px.pinv(M).save(path, columns=slice(columns), client=client, progress=False)
        seconds, peak = time.perf_counter() - start, peak_bytes()
        return {
            "seconds": seconds,
            "peak": peak,
            "size": 8 * math.prod(saved.shape),
            "error": sampled_error(path, grid),
        }


def warm_up(grid: list[int], columns: int) -> None:
    """Load the kernels that a job of this many columns will use."""
    list(px.pinv(neumann_grid(grid), threads=1)._view.unit_job(np.arange(64), columns).blocks())


def streamed(grid: list[int], columns: int) -> dict[str, float]:
    return timed_save(grid, columns, "inverse.npy")


def on_two_workers_and_one(grid: list[int], columns: int) -> list[dict[str, float]]:
    from distributed import Client, LocalCluster

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        client.run(warm_up, grid, columns)
        timed_save([2, 2], 4, "first.zarr")
        client.run(timed_save, [2, 2], 4, "first.zarr")
        two = timed_save(grid, columns, "inverse.zarr", client)
        cluster.scale(1)
        while len(client.nthreads()) > 1:
            time.sleep(0.1)
        return [two, timed_save(grid, columns, "inverse.zarr", client)]


def run(plan) -> str:
    grid, shared = ([50, 40], 500) if plan.quick else ([200, 100], 8000)
    size = grid[0] * grid[1]
    # Compiling a kernel takes memory, so each must be in the cache on disk before a peak is measured.
    for columns in (size // 10, size):
        warm_up(grid, columns)
    few, whole = (in_fresh_process(streamed, grid, columns, **ONE_THREAD) for columns in (size // 10, size))
    two, one = in_fresh_process(on_two_workers_and_one, grid, shared, **ONE_THREAD)
    error = np.max([case["error"] for case in (few, whole, one, two)])
    if not error <= 1e-8:
        raise RuntimeError(f"a saved column is off by {error:.1e}")

    def megabytes(case: dict[str, float], name: str = "peak") -> str:
        return f"{case[name] / 1e6:,.0f} MB"

    rows = [
        (
            f"Peak memory, {size:,} columns against {size // 10:,}",
            f"{megabytes(whole)} against {megabytes(few)}",
            f"{whole['peak'] / few['peak']:.2f}",
        ),
        (
            f"Peak memory against the size of the {size:,}-column inverse",
            f"{megabytes(whole)} against {megabytes(whole, 'size')}, saved in {whole['seconds']:.1f} s",
            f"{whole['peak'] / whole['size']:.2f}",
        ),
        (
            f"Time for {shared:,} columns, one single-threaded Dask worker against two",
            f"{one['seconds']:.1f} s against {two['seconds']:.1f} s",
            f"{one['seconds'] / two['seconds']:.2f}",
        ),
    ]
    figures = table(["Figure", "Measured", "Ratio"], rows)
    return (
        f"{figures}\n\n`P.save` writes the pseudo-inverse of a {grid[0]}×{grid[1]} Neumann grid. "
        "Memory is the peak resident size of a fresh process that writes `.npy`, interpreter included. "
        "Workers write Zarr; their times include the set-up, but not starting them or loading their kernels. "
        f"Against the cosine transform, the worst of 20 columns of each store is off by {error:.0e}."
    )
