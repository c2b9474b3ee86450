"""The flags for constraints and correlated data, and what the commands say of a singular matrix."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp


@pytest.mark.parametrize("weights", ["W.mtx", "W.npy"])
def test_constraints_and_correlated_weights(proxinv, scratch, weights):
    rng = np.random.default_rng(0)
    M, d, W = rng.standard_normal((9, 4)), rng.standard_normal(9), la.toeplitz([3.0, 1] + [0] * 7)
    for name, values in {"M": M, "d": d, "W": W, "C": np.ones(4), "e": [2.0]}.items():
        np.save(name, values)
    scipy.io.mmwrite("W.mtx", sp.coo_array(W))
    proxinv(f"solve M.npy d.npy --weights {weights} --constraints C.npy --targets e.npy -o x.npy")
    saddle = np.block([[M.T @ W @ M, np.ones((4, 1))], [np.ones(4), 0]])
    assert np.allclose(np.load("x.npy"), np.linalg.solve(saddle, np.append(M.T @ W @ d, 2))[:4])


def test_what_is_not_identified_is_named(proxinv, scratch):
    np.save("M.npy", la.block_diag(3, [[1, -1], [-1, 1]]))
    np.save("d.npy", np.ones(3))
    report = proxinv("info M.npy --logdet --json").json
    assert (report["unidentified"], report["first_unidentified"]) == (2, [1, 2])
    assert report["logdet"] == pytest.approx(np.log(6))
    assert proxinv("info M.npy").rows["not identified"] == "2 unknowns: 1, 2"
    assert "Nothing holds the unknowns 1, 2" in proxinv("solve M.npy d.npy").rows["remark"]
