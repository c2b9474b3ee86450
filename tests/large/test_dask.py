import os
import signal
import threading

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import proxinv_sparse as px

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def once(marker, action):
    """A callback that acts in one worker only, the first to reach its second block."""
    seen = []

    def callback(step):
        if step.k == 0:
            seen.append(step)
        if len(seen) > 1:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return
            action()

    return callback


def logged(M, log):
    """An operator that notes each process in which it is unpickled."""

    def arrive():
        with open(log, "a") as stream:
            print(os.getpid(), file=stream)
        return LinearOperator(M.shape, M.dot, M.T.dot, M.dot, float, M.T.dot)

    class Logged:
        shape, dtype = M.shape, M.dtype
        matvec, rmatvec = staticmethod(M.dot), staticmethod(M.T.dot)

        def __reduce__(self):
            return arrive, ()

    return Logged()


def test_workers_write_the_inverse(client, deficient, output):
    M, R = deficient(320, 40, complex)
    saved = px.pinv(M).save(output.path, client=client)
    output.assert_equals(R)
    assert saved.computed == 320 and 0 < saved.error_estimate <= 1e-8
    (output.ledger / "blocks" / "2.json").unlink()
    assert px.pinv(M).save(output.path, client=client).computed == output.manifest()["block_width"]
    assert px.pinv(M).save(output.path).computed == 0
    px.pinv(M).T.save(output.path, client=client, diagonal=True, force=True)
    output.assert_equals(R.diagonal(), rtol=1e-7)


@pytest.mark.parametrize("way", ["save", "to_dask"])
def test_each_worker_gets_the_operator_once(client, deficient, tmp_path, way):
    M, R = deficient(1280, 20)
    P = px.pinv(logged(M, tmp_path / "log"))
    if way == "save":
        P.save(tmp_path / "inverse.npy", client=client)
        found = np.load(tmp_path / "inverse.npy")
    else:
        lazy = P.to_dask()
        found = np.hstack([client.compute(half).result() for half in (lazy[:, :640], lazy[:, 640:])])
    assert (np.linalg.norm(found - R, axis=0) <= 1e-8 * np.linalg.norm(R, axis=0) + 1e-15).all()
    assert sorted(map(int, (tmp_path / "log").read_text().split())) == sorted(client.run(os.getpid).values())


def test_a_passing_error_is_retried(client, tall, output, tmp_path):
    def fail():
        raise OSError("the file server is away")

    px.pinv(tall[0], callback=once(tmp_path / "failed", fail)).save(output.path, client=client)
    assert (tmp_path / "failed").exists()
    output.assert_equals(tall[1])


def test_a_lasting_error_is_raised(client, tall, output):
    def fail(step):
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        px.pinv(tall[0], callback=fail).save(output.path, client=client)
    assert np.isnan(output.values()).all()


def test_a_shortfall_on_a_worker_is_reported(client, tall, output):
    P = px.pinv(tall[0], inner="cg", maxiter=1)
    with pytest.raises(px.ConvergenceError, match="columns 0:320"):
        P.save(output.path, client=client)
    assert not output.done().any()
    output.assert_right_or_nan(tall[1])
    with pytest.raises(px.ConvergenceError, match="budget"):
        client.compute(P.to_dask()).result()


def test_what_cannot_be_sent_is_refused_at_once(client, tall, tmp_path):
    lock = threading.Lock()
    with pytest.raises(TypeError, match="picklable"):
        px.pinv(tall[0], callback=lambda step: lock).save(tmp_path / "inverse.npy", client=client)
    with pytest.raises(TypeError, match="Client"):
        px.pinv(tall[0]).save(tmp_path / "inverse.npy", client=client.cluster)
    assert not list(tmp_path.iterdir())


def test_the_array_is_lazy_and_outlives_an_update(tall, solved_widths):
    M, R = tall
    P = px.pinv(M)
    lazy = P.to_dask()
    P.update(2 * M)
    assert (lazy.shape, lazy.dtype, sum(solved_widths)) == (R.shape, R.dtype, 0)
    assert np.allclose(lazy[:, 70:75].compute(), R[:, 70:75], rtol=0, atol=1e-8)
    assert sum(solved_widths) == lazy.chunks[1][1] < 320
    assert np.allclose((lazy - P.to_dask()).compute(), R / 2, rtol=0, atol=1e-8)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.parametrize("output", [".zarr"], indirect=True)
def test_a_worker_killed_in_mid_run(client, tall, output, tmp_path):
    client.wait_for_workers(2, timeout=60)
    kill = once(tmp_path / "killed", lambda: os.kill(os.getpid(), signal.SIGKILL))
    px.pinv(tall[0], callback=kill).save(output.path, client=client)
    assert (tmp_path / "killed").exists()
    output.assert_equals(tall[1])
    client.wait_for_workers(2, timeout=60)
