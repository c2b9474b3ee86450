import runpy
from pathlib import Path

import numpy as np

EXAMPLES = Path(__file__).resolve().parents[2] / "docs" / "examples"


def test_effective_resistances():
    example = runpy.run_path(EXAMPLES / "effective_resistances.py")
    W, i, j = example["conductances"].toarray(), example["sources"][:3], example["sinks"][:3]
    R = np.linalg.pinv(np.diag(W.sum(axis=1)) - W, 1e-12)
    np.testing.assert_allclose(example["between"][:3], R[i, i] + R[j, j] - 2 * R[i, j], rtol=1e-7)
    assert np.isinf(example["between"][3:]).all()
    np.testing.assert_allclose(example["foster"], len(W) - 3, rtol=1e-7)


def test_parameter_variances():
    example = runpy.run_path(EXAMPLES / "parameter_variances.py")
    A, d = example["A"].toarray(), example["d"]
    R = np.linalg.pinv(A, 1e-12)
    unit_variance = np.sum((d - A @ (R @ d)) ** 2) / (len(d) - np.linalg.matrix_rank(A))
    assert 0.8 < unit_variance < 1.2
    assert np.linalg.norm(example["fit"].x - R @ d) <= 1e-10 * np.linalg.norm(R @ d)
    for name in ("variances", "from_normal_matrix"):
        np.testing.assert_allclose(example[name], unit_variance * np.diag(R @ R.T), rtol=1e-6)


def test_surveying(monkeypatch):
    monkeypatch.setattr("sys.argv", ["surveying.py"])
    example = runpy.run_path(EXAMPLES / "surveying.py")
    assert example["blunder"] == 40 and 0.7 < example["unit_variance"] < 1.3
    A = np.sqrt(example["weights"])[:, None] * example["observed"](example["places"])[1].toarray()
    R = np.linalg.pinv(A, 1e-12)
    expected = example["unit_variance"] * np.einsum("iak,ibk->iab", *[R.reshape(30, 2, -1)] * 2)
    np.testing.assert_allclose(example["covariances"], expected, rtol=1e-5)
    np.testing.assert_allclose(example["redundancy"], np.count_nonzero(example["weights"]) - 57)
