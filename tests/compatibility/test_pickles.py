"""Pickles of every release open, and new ones name only what is public."""

import pickle
import pickletools
import re
import subprocess
import sys

import numpy as np
import pytest
from builders import assert_close, dense_pinv, neumann, normal, sample
from compatibility import released
from scipy.sparse.linalg import LinearOperator

import proxinv_sparse as px
from proxinv_sparse import fem

RELEASES = ["22680fd", "1f8fc8d"]
# From 1.18 SciPy cannot open its own earlier operators, and the fixtures hold one as M.
SCIPY_RESTORES = vars(LinearOperator).get("__setstate__")


@pytest.fixture(autouse=True)
def earlier_operators_of_scipy(monkeypatch):
    if SCIPY_RESTORES:
        monkeypatch.setattr(
            LinearOperator, "__setstate__", lambda A, state: SCIPY_RESTORES(A, {"_xp": np.empty(0)} | state)
        )


def stored(release, name):
    return (released.FIXTURES / release / f"{name}.pickle").read_bytes()


@pytest.fixture(params=[*RELEASES, *(f"{release}, stored again" for release in RELEASES), "today"])
def load(request):
    """Opens the pickle of what a function in released.py makes."""
    release, _, again = request.param.partition(",")

    def opened(make):
        found = pickle.loads(pickle.dumps(make()) if release == "today" else stored(release, make.__name__))
        return pickle.loads(pickle.dumps(found)) if again else found

    return opened


@pytest.fixture
def opened(load):
    return load(released.objects)


def test_inverses_keep_their_matrix_their_options_and_each_other(opened):
    (M, d, inverse), (P, adjoint, transpose), y = sample("complex"), opened["inverses"], normal(0, 16)
    assert_close(P @ d, 1 + inverse @ (d - M.sum(axis=1)), 1e-10)
    assert_close(transpose @ y, inverse.T @ y, 1e-10)
    P.update(2 * M)
    assert_close(adjoint @ y, inverse.conj().T @ y / 2, 1e-10)


def test_options_of_every_kind(opened):
    A, d, fresh = neumann(4, 3), normal(0, 12), released.objects()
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


def test_public_functions_and_classes(load):
    (M, d, inverse), names = sample("complex"), load(released.names)
    assert_close(names.pop("partial")(M, d).x, inverse @ d, 1e-10)
    assert {"lstsq", "pinv", "proximal_steps", "read_matrix", "read_rhs"} < names.keys()
    assert all(found is getattr(px, name) for name, found in names.items())


def test_adapters(load):
    adapters, A, d = load(released.adapters), neumann(4, 3), normal(0, 12)
    assert adapters["functions"] == [fem.skfem_solver, fem.rigid_body_modes]
    assert_close(adapters["solver"](A, d), dense_pinv(A) @ d, 1e-10)


def test_the_error_of_a_file(load):
    error = load(released.file_error)
    assert isinstance(error, ValueError) and re.search(r"work.json, line \d+: ", str(error))


def test_dask_arrays(load):
    pytest.importorskip("dask.array")
    inverse = sample("complex")[2]
    expected = inverse, inverse.conj().T, inverse.T, dense_pinv(neumann(4, 3))
    for array, right in zip(load(released.dask_arrays), expected, strict=True):
        assert_close(array.compute(scheduler="synchronous"), right)


@pytest.mark.parametrize("release", RELEASES)
def test_a_process_that_has_imported_nothing_opens_them(release):
    code = "import pickle, sys; print(*(len(pickle.load(sys.stdin.buffer)) > 7 for _ in range(2)))"
    content = stored(release, "names") + stored(release, "names" if SCIPY_RESTORES else "objects")
    assert subprocess.check_output([sys.executable, "-c", code], input=content).split() == [b"True"] * 2


def assert_only_public_names(objects):
    content = pickle.dumps(objects, 3)
    names = {name for code, name, _ in pickletools.genops(content) if code.name == "GLOBAL"}
    ours = {name for name in names if "proxinv" in name}
    assert ours and ours <= {f"proxinv_sparse {name}" for name in px.__all__}
    assert not re.findall(rb"proxinv_sparse\.\w+", content)  # in the pickles that it holds as bytes


def test_a_pickle_names_only_what_is_public(tmp_path):
    saved = px.pinv(np.eye(2)).save(tmp_path / "inverse.npy")
    assert_only_public_names([released.objects(), released.names(), released.file_error(), saved])


def test_a_dask_array_names_only_what_is_public():
    pytest.importorskip("dask.array")
    assert_only_public_names(released.dask_arrays())
