"""proxinv info against the dense SVD and matrices of known spectrum."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from proxinv_sparse._interface import survey as _survey


@pytest.fixture
def info(proxinv):
    def run(M, flags="", status=0):
        sp.save_npz("M.npz", sp.csr_array(M))
        return proxinv(f"info M.npz --json {flags}", status=status).json

    return run


def with_spectrum(shape, values, seed=0, field=1):
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(rng.standard_normal((size, len(values), 2)) @ [1, field])[0] for size in shape)
    return U * values @ V.conj().T


def path_laplacian(size):
    gradient = np.diff(np.eye(size), axis=0)
    return gradient.T @ gradient


def assert_matches_svd(report, M):
    values = np.linalg.svd(M, compute_uv=False)
    rank = int((values > 1e-12 * values[0]).sum())
    assert (report["rank"], report["rank_margin"]) == (rank, 0)
    assert (report["left_nullity"], report["nullity"]) == (M.shape[0] - rank, M.shape[1] - rank)
    assert report["norm"] == pytest.approx(values[0], rel=0.01)
    assert 0.9 <= report["condition"] / (values[0] / values[rank - 1]) <= 1.001


@pytest.mark.parametrize("name", ["neumann", "elastic_body", "gradient"])
def test_samples(proxinv, dense, name):
    matrix, (rhs,) = f"data/{name}.mtx", Path("data").glob(f"{name}_*.mtx")
    report = proxinv(f"info {matrix} --json").json
    assert_matches_svd(report, dense(matrix))
    assert report["inner"] == proxinv(f"solve {matrix} {rhs} --json").json["inner"]


@pytest.mark.parametrize("inner", ["cg", "direct"])
@pytest.mark.parametrize(("shape", "rank"), [((60, 40), 40), ((60, 40), 15), ((40, 60), 33), ((50, 50), 49)])
def test_shapes_and_ranks(info, shape, rank, inner):
    M = 1e-70 * with_spectrum(shape, np.geomspace(1, 1e-2, rank))
    report = info(M, f"--inner {inner}")
    assert_matches_svd(report, M)
    assert report["inner"] == inner


def test_complex(info):
    M = with_spectrum((20, 30), np.geomspace(1, 1e-5, 12), field=1j)
    assert_matches_svd(info(M), M)


@pytest.mark.parametrize(
    ("M", "structure"),
    [
        (path_laplacian(30), "symmetric positive semidefinite"),
        (-path_laplacian(30), "symmetric negative semidefinite"),
        (path_laplacian(30) + np.eye(30), "symmetric positive definite"),
        (np.diag([1.0, -2.0]), "symmetric indefinite"),
        (np.triu(np.ones((4, 4))), "square"),
        (np.ones((1, 4)), "wide"),
        (np.ones((4, 1)), "tall"),
        (np.array([[3.0]]), "symmetric positive definite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_structure(info, M, structure):
    report = info(M)
    assert report["structure"] == structure
    assert_matches_svd(report, M)


@pytest.mark.parametrize("inner", ["auto", "cg", "amg", "direct"])
def test_a_positive_diagonal_is_not_taken_for_definiteness(info, inner):
    M = path_laplacian(30) - 0.005 * np.eye(30)
    assert np.linalg.eigvalsh(M)[0] < 0
    assert "positive" not in info(M, f"--inner {inner}")["structure"]


def test_zero_matrix(proxinv):
    np.save("M.npy", np.zeros((3, 2)))
    rows = proxinv("info M.npy").rows
    assert (rows["structure"], rows["rank"], rows["nullity"], rows["left nullity"]) == ("zero", "0", "2", "3")


def test_rcond_moves_the_rank(info):
    M = with_spectrum((20, 10), [1, 1, 0.5, 1e-7, 1e-7])
    assert info(M)["rank"] == 5
    report = info(M, "--rcond 1e-4")
    assert (report["rank"], report["condition"]) == (3, pytest.approx(2, rel=0.01))


def test_a_large_null_space_is_sampled_without_a_basis(info, proxinv, monkeypatch):
    monkeypatch.delattr(_survey, "_rank")
    M = sp.kron(sp.eye_array(1000), [[1, 2, 3], [2, 4, 6], [1, 0, 1]])
    assert (info(M)["nullity"], info(M)["rank_margin"]) == (1000, 0)  # a factor counts it
    report = info(M, "--inner cg")
    assert 0 < report["rank_margin"] < 20 and abs(report["nullity"] - 1000) <= report["rank_margin"]
    assert proxinv("info M.npz --inner cg").rows["nullity"].endswith("(sampled)")
    empty_columns = info(sp.diags_array(np.arange(2999.0) % 2, offsets=1))
    assert (empty_columns["rank"], empty_columns["rank_margin"]) == (1499, 0)


def test_an_unclear_rank_is_not_given_a_number(info, proxinv):
    report = info(with_spectrum((60, 60), np.geomspace(1, 1e-18, 60)), status=1)
    assert (report["status"], report["rank"], report["nullity"]) == ("rank_unclear", None, None)
    ran = proxinv("info M.npz", status=1)
    assert ran.rows["rank"] == "unknown" and "Set --rcond" in ran.err


def test_out_of_time(proxinv):
    report = proxinv("info data/gradient.mtx --max-time 0 --json", status=1).json
    assert (report["status"], report["shape"], report["condition"]) == ("budget_exhausted", [1568, 545], None)
