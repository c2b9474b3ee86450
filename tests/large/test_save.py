import shutil
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import proxinv_sparse as px


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_store_is_the_inverse(deficient, output, dtype):
    M, R = deficient(150, 70, dtype)
    saved = px.pinv(M).save(output.path)
    output.assert_equals(R)
    assert (saved.path, saved.shape, saved.computed, saved.reused) == (output.path, (70, 150), 150, 0)
    estimates = np.concatenate([record["error_estimate"] for _, record in sorted(output.records().items())])
    errors = np.linalg.norm(output.values() - R, axis=0) / np.linalg.norm(R, axis=0)
    assert (errors <= estimates + 1e-13).all()
    assert saved.error_estimate == estimates.max() <= 1e-8


@pytest.mark.parametrize("columns", [[7, 300, 7, -1], slice(5, None, 2), np.arange(320) % 3 == 0, [4], []])
def test_selected_columns(tall, output, columns):
    M, R = tall
    px.pinv(M).save(str(output.path), columns=columns)
    output.assert_equals(R[:, columns])
    assert np.array_equal(np.load(output.ledger / "columns.npy"), np.arange(320)[columns])
    assert px.pinv(M).save(output.path, columns=columns).computed == 0


@pytest.mark.parametrize("columns", [None, [69, 3]])
def test_the_diagonal_is_a_vector(deficient, output, columns):
    M, R = deficient(150, 70, complex)
    px.pinv(M).H.save(output.path, diagonal=True, columns=columns)
    output.assert_equals(R.conj().diagonal()[columns or slice(None)], rtol=1e-7)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (3, 2), (1, 1)])
def test_empty_and_zero_matrices(output, shape):
    px.pinv(sp.csr_array(shape)).save(output.path)
    output.assert_equals(np.zeros(shape[::-1]))
    assert px.pinv(sp.csr_array(shape)).save(output.path).reused == shape[0]


def test_each_column_has_its_own_start(tall, output):
    M, R = tall
    x0 = np.random.default_rng(0).standard_normal((40, 320))
    px.pinv(M, x0=x0).save(output.path, columns=slice(100, None))
    output.assert_equals((R + x0 - R @ (M @ x0))[:, 100:])


@pytest.mark.parametrize("force", [False, True])
def test_the_same_job_in_another_form_is_not_redone(tall, output, solved_widths, force):
    M, _ = tall
    first = px.pinv(M).save(output.path)
    before = output.files()
    solved_widths.clear()
    P = px.pinv(M.toarray(), threads=1, maxiter=10**6, inner="direct")
    again = P.save(output.path, columns=np.arange(320), force=force)
    assert (again.computed, again.reused, again.error_estimate) == (0, 320, first.error_estimate)
    assert not solved_widths and output.files() == before


def nudged(M):
    M = M.copy()
    M.data[5] = np.nextafter(M.data[5], np.inf)
    return M


OTHER_JOBS = {
    "last bit": (lambda M: px.pinv(nudged(M)), {}, "another matrix"),
    "sign": (lambda M: px.pinv(-M), {}, "another matrix"),
    "scale": (lambda M: px.pinv(2 * M), {}, "another matrix"),
    "shape": (lambda M: px.pinv(M[:-1]), {}, "another matrix"),
    "transpose": (lambda M: px.pinv(M).T, {}, "another matrix"),
    "rtol": (lambda M: px.pinv(M, rtol=1e-10), {}, r"other options \(rtol\)"),
    "damp": (lambda M: px.pinv(M, damp=0.1), {}, r"other options \(damp\)"),
    "rcond": (lambda M: px.pinv(M, rcond=1e-6), {}, r"other options \(rcond\)"),
    "x0": (lambda M: px.pinv(M, x0=np.ones(30)), {}, r"other options \(x0\)"),
    "mass": (lambda M: px.pinv(M, mass=sp.diags_array(np.arange(1.0, 31))), {}, r"other options \(mass\)"),
    "columns": (px.pinv, {"columns": slice(None, None, -1)}, "other columns"),
    "diagonal": (px.pinv, {"diagonal": True}, "another part"),
}


@pytest.mark.parametrize("change", OTHER_JOBS)
def test_another_job_is_refused_unless_forced(deficient, output, change):
    M, _ = deficient(30, 30)
    make, keywords, words = OTHER_JOBS[change]
    px.pinv(M).save(output.path)
    before, P = output.files(), make(M)
    with pytest.raises(FileExistsError, match=f"{words}.*force"):
        P.save(output.path, **keywords)
    assert output.files() == before
    assert P.save(output.path, force=True, **keywords).reused == 0
    wanted = P.diagonal() if change == "diagonal" else P.columns(keywords.get("columns", slice(None)))
    output.assert_equals(wanted, rtol=1e-7)


def test_an_update_makes_another_matrix(tall, output):
    P = px.pinv(tall[0])
    P.save(output.path, columns=[0])
    with pytest.raises(FileExistsError, match="another matrix"):
        P.update(3 * tall[0]).save(output.path, columns=[0])


def test_the_path_matters_to_an_early_stop(deficient, output):
    M, _ = deficient(24, 8)
    px.pinv(M, gtol=0.5, mu=lambda k: 0.01).save(output.path)
    assert px.pinv(M, gtol=0.5, mu=lambda k: 0.01).save(output.path).computed == 0
    with pytest.raises(FileExistsError, match=r"\(mu\)"):
        px.pinv(M, gtol=0.5, mu=lambda k: 0.01 * (k + 1)).save(output.path)


def test_an_operator_is_known_by_its_products(tall, output):
    M, R = tall
    px.pinv(aslinearoperator(M)).save(output.path)
    output.assert_equals(R)
    rounds_otherwise = LinearOperator(M.shape, lambda x: M @ (3 * x) / 3, lambda y: M.T @ y, dtype=float)
    assert px.pinv(rounds_otherwise).save(output.path).computed == 0
    changed = M.copy()
    changed.data[5] += 1e-9
    for other in (changed, -M, 2 * M):
        with pytest.raises(FileExistsError, match="another operator"):
            px.pinv(aslinearoperator(other)).save(output.path)


def place_text(path):
    path.write_text("precious")


def place_array(path):
    values = np.ones((40, 320), order="F")
    if path.suffix == ".npy":
        np.save(path, values)
    else:
        pytest.importorskip("zarr").open_array(path, mode="a", shape=values.shape, dtype=float)[...] = values


def place_beside(path):
    folder = path if path.suffix == ".zarr" else path.with_name(path.name + ".proxinv")
    folder.mkdir()
    (folder / "notes.txt").write_text("precious")


@pytest.mark.parametrize("place", [place_text, place_array, place_beside])
def test_unrelated_files_are_untouched_unless_forced(tall, output, place):
    M, R = tall
    place(output.path)
    before, names = output.files(), set(output.path.parent.rglob("*"))
    with pytest.raises(FileExistsError, match="force"):
        px.pinv(M).save(output.path)
    assert output.files() == before and set(output.path.parent.rglob("*")) == names
    px.pinv(M).save(output.path, force=True)
    output.assert_equals(R)


def test_a_stale_ledger_does_not_vouch_for_another_array(tall, output):
    px.pinv(tall[0]).save(output.path)
    place_array(output.path)
    before = output.files()
    with pytest.raises(FileExistsError, match="overwritten"):
        px.pinv(tall[0]).save(output.path)
    assert output.files() == before


def test_a_stale_ledger_alone_is_no_obstacle(tall, tmp_path, output_at):
    M, R = tall
    output = output_at(tmp_path / "inverse.npy")
    px.pinv(M).save(output.path)
    output.path.unlink()
    assert px.pinv(2 * M).save(output.path).computed == 320
    output.assert_equals(R / 2)


def test_force_does_not_empty_a_folder_behind_a_link(tall, tmp_path):
    pytest.importorskip("zarr")
    (tmp_path / "work").mkdir()
    place_text(tmp_path / "work" / "notes.txt")
    (tmp_path / "link.zarr").symlink_to(tmp_path / "work")
    with pytest.raises(ValueError, match="link"):
        px.pinv(tall[0]).save(tmp_path / "link.zarr", force=True)
    assert (tmp_path / "work" / "notes.txt").read_text() == "precious"


@pytest.mark.parametrize(
    ("name", "keywords", "error", "words"),
    [
        ("inverse.csv", {}, ValueError, r"\.npy or \.zarr"),
        ("missing/inverse.npy", {}, ValueError, "does not exist"),
        ("inverse.npy", {"columns": [320]}, IndexError, "columns holds 320"),
        ("inverse.npy", {"columns": [40], "diagonal": True}, IndexError, "columns holds 40"),
        ("inverse.npy", {"force": "no"}, TypeError, "force must be"),
        ("inverse.npy", {"progress": "no"}, TypeError, "progress must be"),
    ],
)
def test_bad_arguments_write_nothing(tall, tmp_path, name, keywords, error, words):
    with pytest.raises(error, match=words):
        px.pinv(tall[0]).save(tmp_path / name, **keywords)
    assert not list(tmp_path.iterdir())


def test_missing_extras_are_named(tall, tmp_path, monkeypatch):
    for module in ("zarr", "dask.array"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="'zarr' extra"):
        px.pinv(tall[0]).save(tmp_path / "inverse.zarr")
    with pytest.raises(ImportError, match="'dask' extra"):
        px.pinv(tall[0]).to_dask()
    assert not list(tmp_path.iterdir())


def test_an_output_too_large_for_the_disk_is_refused(output, monkeypatch):
    usage = shutil.disk_usage(output.path.parent)._replace(free=10**9)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    P = px.pinv(sp.eye_array(20_000))
    with pytest.raises(OSError, match=r"needs 3\.2\d* GB .* 1 GB is free"):
        P.save(output.path)
    assert not list(output.path.parent.iterdir())
    place_text(output.path)
    with pytest.raises(OSError, match="is free"):
        P.save(output.path, force=True)
    assert output.path.read_text() == "precious"


def test_progress_is_shown_when_asked_for(tall, output, capsys):
    P = px.pinv(tall[0])
    P.save(output.path)
    assert capsys.readouterr() == ("", "")
    P.save(output.path, progress=True, force=True, columns=slice(200))
    assert "200/200" in (shown := capsys.readouterr().err) and "<00:00" in shown
