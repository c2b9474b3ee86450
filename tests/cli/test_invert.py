"""proxinv invert against dense algebra."""

import signal
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from proxinv_sparse._io.store import Store

NEUMANN = "invert data/neumann.mtx -o P.npy"


@pytest.fixture
def inverse(system):
    return np.linalg.pinv(system[0], rcond=1e-12)


@pytest.fixture
def neumann_inverse(dense):
    return np.linalg.pinv(dense("data/neumann.mtx"), rcond=1e-12)


def test_whole_and_again(proxinv, inverse, error):
    report = proxinv("invert M.npy -o P.npy --json").json
    assert error(np.load("P.npy"), inverse) <= 1e-8
    assert (report["output_shape"], report["computed"], report["reused"]) == ([20, 30], 30, 0)
    assert proxinv("invert M.npy -o P.npy").rows["output"] == "P.npy: 20 x 30; 30 columns already done"


def test_zarr(proxinv, inverse, error):
    zarr = pytest.importorskip("zarr")
    proxinv("invert M.npy -o P.zarr")
    assert error(zarr.open_array("P.zarr")[:], inverse) <= 1e-8


def test_columns_and_diagonal(proxinv, inverse, error):
    proxinv("invert M.npy -o some.npy --columns 7,0:6:2,-1,28:")
    assert error(np.load("some.npy"), inverse[:, [7, 0, 2, 4, 29, 28, 29]]) <= 1e-8
    assert proxinv("invert M.npy -o diagonal.npy --diagonal --json").json["output_shape"] == [20]
    assert_allclose(np.load("diagonal.npy"), inverse.diagonal(), atol=1e-8)
    proxinv("invert M.npy -o two.npy --diagonal --columns 3,-1")
    assert_allclose(np.load("two.npy"), inverse.diagonal()[[3, -1]], atol=1e-8)


def test_options_apply(proxinv, system, error):
    M = system[0]
    ran = proxinv("invert M.npy -o P.npy --damp 2 --progress --json")
    assert error(np.load("P.npy"), np.linalg.solve(M.T @ M + 4 * np.eye(20), M.T)) <= 1e-8
    assert ran.json["converged"] and "30/30" in ran.err


def test_another_file_gives_way_only_to_force(proxinv, refused, inverse, error):
    Path("P.npy").write_text("notes")
    refused("invert M.npy -o P.npy", "replace it with --force\n")
    assert Path("P.npy").read_text() == "notes"
    proxinv("invert M.npy -o P.npy --force")
    assert error(np.load("P.npy"), inverse) <= 1e-8


def test_a_larger_budget_finishes_what_fell_short(proxinv, neumann_inverse, error):
    ran = proxinv(f"{NEUMANN} --inner cg --maxiter 1 --json", status=1)
    assert (ran.json["converged"], ran.json["error_estimate"]) == (False, None)
    assert "blocks are not done" in ran.err and np.isnan(np.load("P.npy")).all()
    proxinv(NEUMANN)
    assert error(np.load("P.npy"), neumann_inverse) <= 1e-8


def test_ctrl_c_then_the_same_command(proxinv, monkeypatch, neumann_inverse, error):
    write = Store.write

    def write_and_interrupt(*arguments):
        write(*arguments)
        signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Store, "write", write_and_interrupt)
        assert "Run the same command" in proxinv(NEUMANN, status=130).err
    assert 0 < proxinv(f"{NEUMANN} --json").json["reused"] < 441
    assert error(np.load("P.npy"), neumann_inverse) <= 1e-8


def test_scheduler(proxinv, refused, neumann_inverse, error):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        assert proxinv(f"{NEUMANN} --json --scheduler", cluster.scheduler_address).json["computed"] == 441
        assert cluster.workers[0].state.executed_count > 0
    assert error(np.load("P.npy"), neumann_inverse) <= 1e-8


def test_a_scheduler_that_cannot_be_reached(refused, system, monkeypatch):
    def unreachable(address, **_):
        raise OSError("timed out")

    monkeypatch.setattr(pytest.importorskip("distributed"), "Client", unreachable)
    refused("invert M.npy -o P.npy --scheduler mocked", "cannot reach a Dask scheduler at mocked: timed out")
