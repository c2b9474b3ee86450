"""The flags for weights, penalties and cross-validation."""

import numpy as np
import pytest

import proxinv_sparse as px


@pytest.fixture
def files(scratch):
    rng = np.random.default_rng(0)
    M, w = rng.standard_normal((30, 6)), rng.uniform(1, 9, 30) * (np.arange(30) > 2)
    d, L = M @ np.arange(6) + rng.standard_normal(30), np.diff(np.eye(6), axis=0)
    for name, values in {"M": M, "d": d, "w": w, "L": L, "v": np.arange(6.0)}.items():
        np.save(name, values)
    np.savetxt("v.txt", np.arange(6.0) + 0.5)
    return M, d, w, {"L.npy": L, "v.npy": np.diag(np.arange(6.0)), "v.txt": np.diag(np.arange(6.0) + 0.5)}


@pytest.mark.parametrize("penalty", ["L.npy", "v.npy", "v.txt"])
@pytest.mark.parametrize("choice", ["--damp 2", "--damp gcv", "--noise 20"])
def test_solve(proxinv, files, penalty, choice):
    (M, d, w, penalties), line = files, f"solve M.npy d.npy --weights w.npy --penalty {penalty} {choice}"
    damp, L = proxinv(f"{line} -o x.npy --json").json["damp"], penalties[penalty]
    assert np.allclose(np.load("x.npy"), np.linalg.solve(M.T * w @ M + damp**2 * L.T @ L, M.T * w @ d))
    assert float(proxinv(line).rows["damp"]) == pytest.approx(damp, rel=1e-3)
    if "gcv" in choice:
        assert damp == pytest.approx(px.lstsq(M, d, weights=w, penalty=L, damp="gcv").damp)


def test_invert(proxinv, files):
    M, _, w, _ = files
    proxinv("invert M.npy --weights w.npy -o P.npy")
    assert np.allclose(np.load("P.npy"), np.linalg.solve(M.T * w @ M, M.T * w))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--damp auto", "nor gcv"),
        ("--penalty L.npy", "needs --damp"),
        ("--weights v.npy", "--weights must have"),
    ],
)
def test_refusals_name_the_flag(proxinv, files, flags, words):
    assert words in proxinv(f"solve M.npy d.npy {flags}", status=2).err
