"""proxinv solve against dense algebra."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import proxinv_sparse as px
from proxinv_sparse._cli import solve
from proxinv_sparse._cli.flags import SOLVER_OPTIONS
from proxinv_sparse._inputs.vocabulary import Options


def least_norm(M, d, rcond=1e-12):
    return np.linalg.pinv(M, rcond=rcond) @ d


@pytest.fixture
def solved(proxinv):
    def run(flags="", files="M.npy d.npy"):
        proxinv(f"solve {files} -o x.npy {flags}")
        return np.load("x.npy")

    return run


@pytest.mark.parametrize("name", ["neumann", "elastic_body", "gradient"])
def test_samples(proxinv, dense, error, name):
    matrix, (rhs,) = f"data/{name}.mtx", Path("data").glob(f"{name}_*.mtx")
    ran = proxinv(f"solve {matrix} {rhs} -o x.npy")
    M, d, x = dense(matrix), dense(rhs), np.load("x.npy")
    assert error(x, least_norm(M, d)) <= 1e-8
    assert ran.rows["status"] == "converged" and ran.err == ""
    assert float(ran.rows["residual norm"]) == pytest.approx(norm(d - M @ x), rel=1e-3)


@pytest.mark.parametrize("suffix", [".npy", ".mtx", ".csv", ".mat"])
def test_every_output_holds_the_bits_of_the_librarys_answer(proxinv, system, suffix):
    proxinv(f"solve M.npy d.npy -o x{suffix}")
    assert_array_equal(px.read_rhs(f"x{suffix}"), px.lstsq(*system).x)


def test_json_of_several_complex_columns(proxinv, system, error):
    M, d = system
    D = np.column_stack([d, 1j * d[::-1]])
    np.save("D.npy", D)
    report = proxinv("solve M.npy -o x.npy --json D.npy --progress").json
    X = np.load("x.npy")
    assert error(X, least_norm(M, D)) <= 1e-8
    assert (report["converged"], report["status"], report["shape"]) == (True, "converged", [30, 20])
    assert len(report["error_estimate"]) == 2 and len(report["history"]) == report["outer_iterations"]
    assert_allclose(report["residual_norm"], norm(D - M @ X, axis=0))


def test_falling_short_keeps_the_best_iterate_and_strict_json(proxinv):
    line = "solve data/gradient.mtx data/gradient_data.mtx -o x.npy --inner cg --maxiter 5"
    ran = proxinv(line, "--json", status=1)
    assert (ran.json["converged"], ran.json["status"]) == (False, "budget_exhausted")
    assert ran.json["error_estimate"] is None
    assert ran.err.startswith("proxinv: not converged: ") and ran.err.count("\n") == 1
    assert np.load("x.npy").any()
    assert "best iterate" in proxinv(line, status=1).rows["output"]


def test_without_an_output_nothing_is_written(proxinv, system):
    before = set(os.listdir())
    assert "-o FILE" in proxinv("solve M.npy d.npy").rows["output"]
    assert set(os.listdir()) == before


def test_every_option_that_a_command_can_use_has_a_flag():
    assert set(SOLVER_OPTIONS) == Options.__annotations__.keys() - {"callback", "monitor", "solves"}


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--max-time 9 --maxiter 1e3", {"max_time": 9, "maxiter": 1000}),
        ("--max_time=9 --threads 1 --no-progress", {"max_time": 9, "threads": 1, "progress": False}),
        ("--rtol 1e-3 --inner cg --structure general", {"rtol": 1e-3, "inner": "cg", "structure": "general"}),
        ("--mu 5 --gtol 1e-3 --xtol 1e-2", {"mu": 5, "gtol": 1e-3, "xtol": 1e-2}),
        ("--criterion luque", {"criterion": px.Luque()}),
        ("--criterion Luque:eps=0.1,r=2", {"criterion": px.Luque(0.1, 2)}),
        ("--criterion armijo:delta=0.3", {"criterion": px.Armijo(0.3)}),
    ],
)
def test_flags_reach_the_solver(proxinv, system, monkeypatch, flags, options):
    seen = []
    monkeypatch.setattr(solve, "lstsq", lambda M, d, **given: seen.append(given) or px.lstsq(M, d))
    proxinv(f"solve M.npy d.npy {flags}")
    assert seen == [options]


def test_a_schedule_keeps_its_last_value(proxinv, system):
    history = proxinv("solve M.npy d.npy --mu 0.01:0.1:1 --inner cg --json").json["history"]
    assert_allclose([step["mu"] for step in history[:5]], [0.01, 0.1, 1, 1, 1])


def test_a_start_may_be_replaced_by_the_answer(solved, system, error):
    M, d = system
    start = np.arange(20.0)
    np.save("x.npy", start)
    assert error(solved("--x0 x.npy"), start + least_norm(M, d - M @ start)) <= 1e-8


def test_damp_and_rcond(solved, system, error):
    M, d = system
    assert error(solved("--damp 2"), np.linalg.solve(M.T @ M + 4 * np.eye(20), M.T @ d)) <= 1e-8
    np.save("M.npy", M := np.eye(30, 3) * [1, 0.5, 1e-6])
    assert error(solved("--rcond 1e-3"), least_norm(M, d, 1e-3)) <= 1e-8


@pytest.mark.parametrize("from_file", [False, True])
def test_noise(proxinv, system, from_file):
    M, d = system
    level = (norm(d) + norm(d - M @ least_norm(M, d))) / 2
    np.savetxt("noise.txt", [level])
    ran = proxinv("solve M.npy d.npy -o x.npy --noise", "noise.txt" if from_file else level)
    assert ran.rows["status"].startswith("noise")
    assert 0.5 * level < norm(d - M @ np.load("x.npy")) <= level * (1 + 1e-6)


def test_matrices_and_vectors_as_options_from_one_file(solved, refused, dense, error):
    K, f = dense("data/neumann.mtx"), dense("data/neumann_load.mtx")
    weights = np.linspace(1, 3, f.size)
    arrays = {"K": sp.csc_array(K), "B": sp.diags_array(weights).tocsc(), "f": f, "ones": np.ones(f.size)}
    scipy.io.savemat("all.mat", arrays)
    files, root = "all.mat --variable K --variable rhs=f", weights**-0.5
    weighted = root * least_norm(root[:, None] * K * root, root * f)
    assert error(solved("--mass all.mat --variable mass=B", files), weighted) <= 1e-8
    hints = (
        "--null_space all.mat --variable null-space=ones --near-null-space all.mat "
        "--variable near_null_space=ones --preconditioner data/neumann.mtx"
    )
    assert error(solved(hints, files), least_norm(K, f)) <= 1e-8
    refused(f"solve {files} --null-space data/neumann_load.mtx", "--null-space is wrong")
    refused("solve all.mat", "Name one with --variable NAME")
    refused("solve all.mat --variable K", "--variable rhs=NAME")
    refused(f"solve {files} --mass all.mat", "--variable mass=NAME")


@pytest.mark.parametrize("form", ["Problem", "mat", "npz"])
def test_right_hand_side_beside_the_matrix(solved, system, error, form):
    M, d = system
    name = "both.npz" if form == "npz" else "both.mat"
    if form == "npz":
        np.savez(name, M=M, d=d, start=np.ones(20))
    else:
        arrays = {"A": sp.csc_array(M), "b": d}
        scipy.io.savemat(name, {"Problem": arrays} if form == "Problem" else arrays)
    assert error(solved(files=name), least_norm(M, d)) <= 1e-8
    np.save("other.npy", d[::-1])
    assert error(solved(files=f"{name} other.npy"), least_norm(M, d[::-1])) <= 1e-8


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="pipes have no names here")
def test_a_system_from_a_pipe(solved):
    np.savez("both.npz", M=np.diag([2.0, 4.0]), d=[2.0, 2.0])
    reading, writing = os.pipe()
    os.write(writing, Path("both.npz").read_bytes())
    os.close(writing)
    try:
        assert_allclose(solved(files=f"/dev/fd/{reading}"), [1, 0.5])
    finally:
        os.close(reading)


def test_an_unbalanced_load_on_a_singular_matrix_is_remarked_on(proxinv):
    np.save("lopsided.npy", np.r_[np.ones(440), 0])
    rows = proxinv("solve data/neumann.mtx lopsided.npy").rows
    assert rows["nullity"] == "1"
    assert "100% of the load is unbalanced" in rows["remark"]


def test_progress_on_one_load_counts_the_iterations(proxinv):
    ran = proxinv("solve data/neumann.mtx data/neumann_load.mtx --inner cg --progress")
    assert "iteration" in ran.err
