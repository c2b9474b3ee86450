"""Pickles of the first release open, and new ones name only what is public."""

import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pytest
from compatibility.released import FIXTURES, pickled
from solver.builders import assert_close, dense_pinv, neumann, normal, sample

import proxinv_sparse as px

STORED = (FIXTURES / "objects.pickle").read_bytes()


@pytest.fixture(params=["first release", "today", "first release, stored again"])
def opened(request):
    objects = pickled() if request.param == "today" else pickle.loads(STORED)
    return objects if request.param == "first release" else pickle.loads(pickle.dumps(objects))


def test_inverses_keep_their_matrix_their_options_and_each_other(opened):
    (M, d, inverse), (P, adjoint, transpose), y = sample("complex"), opened["inverses"], normal(0, 16)
    assert_close(P @ d, 1 + inverse @ (d - M.sum(axis=1)), 1e-10)
    assert_close(transpose @ y, inverse.T @ y, 1e-10)
    P.update(2 * M)
    assert_close(adjoint @ y, inverse.conj().T @ y / 2, 1e-10)


def test_options_of_every_kind(opened):
    A, d, fresh = neumann(4, 3), normal(0, 12), pickled()
    assert_close(opened["operator"] @ d, dense_pinv(A) @ d)
    for name in "options", "schedules", "armijo":
        assert np.array_equal(opened[name] @ d, fresh[name] @ d)


def test_results_steps_and_errors(opened):
    (_, d, inverse), result = sample("complex"), opened["result"]
    assert type(result) is px.Result and result.status is px.Status.CONVERGED and "converged" in str(result)
    assert_close(result.x, inverse @ d)
    assert result.nullity in (None, 10) and isinstance(result.method, str)
    assert result.history[0].inner_tolerance >= 0 and result.history[0].k == opened["step"].k == 0
    assert opened["error"].result.status is px.Status.PRECISION_LIMIT


def test_a_process_that_has_imported_nothing_opens_them():
    code = "import pickle, sys; print(len(pickle.load(sys.stdin.buffer)))"
    assert subprocess.check_output([sys.executable, "-c", code], input=STORED).strip() == b"8"


def test_a_pickle_names_only_public_classes(tmp_path):
    objects = pickled(), px.pinv(np.eye(2)).save(tmp_path / "inverse.npy")
    names = {name for code, name, _ in pickletools.genops(pickle.dumps(objects, 3)) if code.name == "GLOBAL"}
    ours = {name for name in names if "proxinv" in name}
    assert len(ours) > 6 and ours <= {f"proxinv_sparse {name}" for name in px.__all__}
