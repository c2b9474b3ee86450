"""Stores of format version 1 must open for ever. Add fixtures for a new version; never regenerate these.

Each has blocks of three columns, a width that the solver never chooses, and lacks its second block.
"""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import proxinv_sparse as px

FIXTURES = Path(__file__).parent / "fixtures"
PATH_GRAPH = np.eye(7, 8, 1) - np.eye(7, 8)
LAPLACIAN = PATH_GRAPH.T @ PATH_GRAPH
TWISTED = 3 * np.eye(7, 8, 1) - (1 + 2j) * np.eye(7, 8)
PICKED = [7, 0, 2, 5, 5, 1, 3]
JOBS = {
    "whole.npy": (lambda: px.pinv(PATH_GRAPH), {}, np.linalg.pinv(PATH_GRAPH)),
    "whole.zarr": (lambda: px.pinv(-LAPLACIAN), {}, np.linalg.pinv(-LAPLACIAN, 1e-12)),
    "columns.zarr": (
        lambda: px.pinv(TWISTED, rtol=1e-10, damp=0.5).H,
        {"columns": PICKED},
        np.linalg.solve(TWISTED @ TWISTED.conj().T + 0.25 * np.eye(7), TWISTED)[:, PICKED],
    ),
    "operator_diagonal.npy": (
        lambda: px.pinv(aslinearoperator(LAPLACIAN), x0=np.ones(8), mass=sp.eye_array(8)),
        {"diagonal": True},
        np.linalg.pinv(LAPLACIAN, 1e-12).diagonal() + 1,
    ),
}


@pytest.fixture
def version_1(tmp_path):
    return shutil.copytree(FIXTURES / "version_1", tmp_path / "stores")


@pytest.mark.parametrize("name", JOBS)
def test_a_store_of_version_1_is_finished(version_1, output_at, name):
    make, keywords, expected = JOBS[name]
    output = output_at(version_1 / name)
    before, done = output.values(), output.done()
    assert list(np.flatnonzero(~done)) == [3, 4, 5] and np.isnan(before[..., ~done]).all()
    assert make().save(output.path, **keywords).computed == 3
    output.assert_equals(expected)
    assert np.array_equal(output.values()[..., done], before[..., done])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "version 2.*later release"),
        ({"block_width": 0}, "damaged"),
        ({"fingerprint": 3}, "damaged"),
    ],
)
def test_a_manifest_that_is_not_understood_is_refused(version_1, output_at, change, words):
    output = output_at(version_1 / "whole.npy")
    (output.ledger / "manifest.json").write_text(json.dumps(output.manifest() | change))
    before = output.files()
    with pytest.raises(FileExistsError, match=words):
        px.pinv(PATH_GRAPH).save(output.path)
    assert output.files() == before


def test_the_manifest_is_as_documented(tall, output):
    M, _ = tall
    px.pinv(M, rcond=1e-9).save(output.path, columns=[3, 1])
    integers = np.concatenate([M.shape, M.indptr, M.indices]).astype("<i8")
    assert output.manifest() == {
        "format": "proxinv-store",
        "version": 1,
        "written_by": px.__version__,
        "block_width": 2,
        "fingerprint": {
            "matrix_shape": [320, 40],
            "matrix": hashlib.sha256(integers.tobytes() + M.data.astype("<f8").tobytes()).hexdigest(),
            "inverse_of": "M",
            "options": {"rtol": 1e-8, "rcond": 1e-9},
            "diagonal": False,
            "columns": hashlib.sha256(np.array([3, 1], "<i8").tobytes()).hexdigest(),
        },
    }
