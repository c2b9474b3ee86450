"""Small problems, and readers of a store that know only its documented format."""

import json
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp


class Output:
    def __init__(self, path):
        self.path = Path(path)
        is_npy = self.path.suffix == ".npy"
        self.ledger = Path(f"{path}.proxinv") if is_npy else self.path / "proxinv"

    def values(self):
        if self.path.suffix == ".npy":
            return np.load(self.path)
        return pytest.importorskip("zarr").open_array(self.path, mode="r")[...]

    def manifest(self):
        return json.loads((self.ledger / "manifest.json").read_text())

    def records(self):
        texts = {int(file.stem): file.read_text() for file in self.ledger.glob("blocks/*.json")}
        return {block: json.loads(text) for block, text in texts.items() if text.endswith("}\n")}

    def done(self):
        """A mask of the finished columns."""
        values = self.values()
        mask = np.zeros(values.shape[-1], bool)
        for record in self.records().values():
            span = slice(record["start"], record["stop"])
            mask[span] = record["converged"] and record["crc32"] == zlib.crc32(values[..., span].tobytes("F"))
        return mask

    def files(self):
        return {file: file.read_bytes() for file in self.path.parent.rglob("*") if file.is_file()}

    def assert_equals(self, expected, rtol=1e-8):
        values = self.values()
        assert values.shape == expected.shape and values.dtype == expected.dtype
        assert (np.linalg.norm(values - expected, axis=0) <= rtol * np.linalg.norm(expected, axis=0)).all()
        assert self.done().all()

    def assert_right_or_nan(self, expected):
        values = self.values()
        assert (np.isnan(values) | (abs(values - expected) <= 1e-8 * np.linalg.norm(expected, axis=0))).all()


@pytest.fixture
def output_at():
    return Output


@pytest.fixture(params=[".npy", ".zarr"])
def output(request, tmp_path):
    if request.param == ".zarr":
        pytest.importorskip("zarr")
    (tmp_path / "out").mkdir()
    return Output(tmp_path / "out" / f"inverse{request.param}")


@pytest.fixture(scope="session")
def deficient():
    """Makes a sparse matrix with null spaces on both sides, and its dense pseudo-inverse."""

    def make(m, n, dtype=float):
        rng = np.random.default_rng([m, n])
        A = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.1) + 3 * np.eye(m, n)
        if dtype is complex:
            A = A * np.exp(1j * rng.random((m, n)))
        A[:, -1], A[-1] = A[:, 0], A[0]
        A[-1, -1] = A[0, 0]
        return sp.csr_array(A), np.linalg.pinv(A, 1e-12)

    return make


@pytest.fixture(scope="session")
def tall(deficient):
    """An inverse of 320 columns, which is several blocks."""
    return deficient(320, 40)


@pytest.fixture
def solved_widths(monkeypatch):
    """Grows by the width of each block that is solved for."""
    from proxinv_sparse._interface.problem import Problem

    widths, solve = [], Problem.solve

    def counted(self, D, *rest, **options):
        widths.append(D.shape[1])
        return solve(self, D, *rest, **options)

    monkeypatch.setattr(Problem, "solve", counted)
    return widths
