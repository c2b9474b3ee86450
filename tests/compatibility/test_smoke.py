"""The main jobs, through the public interface alone. `.ci/check_versions` runs them on other versions."""

import pickle

import numpy as np
import pytest
from builders import assert_close, dense_pinv, neumann, normal
from scipy.sparse.linalg import aslinearoperator

import proxinv_sparse as px

M = neumann(24, 24, seed=0)
LOAD = normal(0, M.shape[0])


@pytest.mark.parametrize("inner", ["cg", "amg", "direct"])
def test_each_family_of_routes(inner):
    assert_close(px.lstsq(M, LOAD, inner=inner).x, dense_pinv(M) @ LOAD)


def test_threads_that_share_the_kernels_give_the_same_bits():
    large = neumann(300, 300)
    load = normal(0, large.shape[0])
    alone, shared = (px.lstsq(large, load, inner="amg", threads=threads) for threads in (1, 2))
    assert shared.converged and np.array_equal(alone.x, shared.x)


def test_an_operator_through_a_pickle():
    P = pickle.loads(pickle.dumps(px.pinv(aslinearoperator(M), structure="psd")))
    assert_close(P @ LOAD, dense_pinv(M) @ LOAD)


def test_a_store(tmp_path):
    px.pinv(M, inner="direct").save(tmp_path / "column.npy", columns=[3])
    assert_close(np.load(tmp_path / "column.npy"), dense_pinv(M)[:, [3]])
