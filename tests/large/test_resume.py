import errno
import itertools
import os
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.sparse as sp

import proxinv_sparse as px
from proxinv_sparse._io import store_arrays

KILLED_SAVE = """
import os, signal, sys
import scipy.sparse as sp
import proxinv_sparse as px

def die(step):
    if step.columns[0] >= 128:
        os.kill(os.getpid(), signal.SIGKILL)

px.pinv(sp.load_npz(sys.argv[1]), callback=die, threads=1).save(sys.argv[2])
"""

# Each child dies just before the nth change to the disk, with no chance to tidy up.
KILLED_AT_EVERY_MOMENT = """
import itertools, os, shutil, sys
import scipy.sparse as sp
import proxinv_sparse as px

matrix, old, name = sys.argv[1:]
P = px.pinv(sp.load_npz(matrix), threads=1)
P.columns(slice(None))
if name.endswith(".zarr"):
    import zarr
for moment in itertools.count():
    folder = shutil.copytree(old, f"{old}-{moment}")
    if os.fork() == 0:
        changes = itertools.count()

        def die(event, details):
            opens = event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR)
            alters = event in ("os.mkdir", "os.rename", "os.remove", "os.rmdir")
            if (opens or alters) and next(changes) == moment:
                os._exit(9)

        sys.addaudithook(die)
        P.save(os.path.join(folder, name), force=True)
        os._exit(0)
    if (code := os.waitstatus_to_exitcode(os.wait()[1])) != 9:
        sys.exit(code)
"""

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and fork")


def assert_resumes(M, R, output, solved_widths, **options):
    done, before = output.done(), output.values()
    assert 0 < done.sum() < done.size
    output.assert_right_or_nan(R)
    solved_widths.clear()
    saved = px.pinv(M, **options).save(output.path)
    assert saved.reused == done.sum() and saved.computed == sum(solved_widths) == (~done).sum()
    assert np.array_equal(output.values()[:, done], before[:, done])
    output.assert_equals(R)


@posix_only
def test_a_killed_save_is_finished(tall, output, tmp_path, solved_widths):
    M, R = tall
    sp.save_npz(tmp_path / "M.npz", M)
    assert (
        subprocess.run([sys.executable, "-c", KILLED_SAVE, tmp_path / "M.npz", output.path]).returncode == -9
    )
    assert np.isnan(output.values()[:, ~output.done()]).all()
    assert_resumes(M, R, output, solved_widths)


@posix_only
def test_a_kill_at_any_moment_of_replacing_a_store(deficient, output, output_at, tmp_path):
    M, R = deficient(70, 10)
    sp.save_npz(tmp_path / "M.npz", M)
    px.pinv(2 * M).save(output.path)
    old_manifest, old_values = output.manifest(), output.values()
    arguments = [tmp_path / "M.npz", output.path.parent, output.path.name]
    subprocess.run([sys.executable, "-c", KILLED_AT_EVERY_MOMENT, *arguments], check=True)
    remains = [output_at(folder / output.path.name) for folder in tmp_path.glob("out-*")]
    assert len(remains) > 10
    P = px.pinv(M)
    for left in remains:
        has_array = left.path.is_file() or (left.path / "zarr.json").exists()
        is_old = (left.ledger / "manifest.json").exists() and left.manifest() == old_manifest
        if has_array:
            left.assert_right_or_nan(old_values if is_old else R)
        done = left.done().sum() if has_array and not is_old else 0
        assert P.save(left.path, force=is_old).reused == done
        left.assert_equals(R)
        assert not [file for file in left.files() if file.suffix in (".tmp", ".partial")]


def test_a_full_disk_is_survived(tall, output, monkeypatch, solved_widths):
    M, R = tall
    kind = store_arrays.NpyArray if output.path.suffix == ".npy" else store_arrays.ZarrArray
    write, writes = kind.write, itertools.count()

    def runs_out(self, block, values):
        if next(writes) < 2:
            return write(self, block, values)
        values[:, 5:] = np.nan
        write(self, block, values)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="Finished blocks are kept") as caught:
        patch.setattr(kind, "write", runs_out)
        px.pinv(M).save(output.path)
    assert caught.value.errno == errno.ENOSPC
    assert_resumes(M, R, output, solved_widths)


@posix_only
def test_a_write_that_the_system_cuts_short(tall, output):
    import resource

    M, R = tall
    P, limits = px.pinv(M), resource.getrlimit(resource.RLIMIT_FSIZE)
    P.columns(slice(None))  # no kernel is left to compile and cache
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        with pytest.raises(OSError, match="same call"):
            P.save(output.path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not output.path.exists() or np.isnan(output.values()).all()
    P.save(output.path)
    output.assert_equals(R)


def test_ctrl_c_keeps_what_is_done(tall, output, solved_widths):
    def interrupt(step):
        if step.columns[0] >= 192:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        px.pinv(tall[0], callback=interrupt, threads=2).save(output.path)
    assert_resumes(*tall, output, solved_widths)


def test_only_damaged_blocks_are_redone(tall, output):
    M, R = tall
    px.pinv(M).save(output.path)
    width = output.manifest()["block_width"]
    (output.ledger / "blocks" / "1.json").write_text('{"converged": tr')
    if output.path.suffix == ".npy":
        with open(output.path, "r+b") as stream:
            stream.seek(-8, os.SEEK_END)
            stream.write(bytes(8))
    else:
        (output.path / "c" / "0" / "2").write_bytes(b"")
    assert px.pinv(M).save(output.path).computed == 2 * width
    output.assert_equals(R)


@pytest.mark.parametrize("diagonal", [False, True])
def test_blocks_that_fall_short_are_named_and_retried(output, diagonal):
    # The columns of the chain take many iterations, and those of the identity take one.
    chain = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(50, 50))
    M = sp.block_diag([sp.eye_array(70), chain, sp.eye_array(80)], format="csr")
    R = np.linalg.inv(M.toarray())
    R, hard = R.diagonal() if diagonal else R, (np.arange(200) >= 70) & (np.arange(200) < 120)
    with pytest.raises(
        px.ConvergenceError, match=r"1 of 4 blocks are not done: 1 \(columns 64:128\)"
    ) as caught:
        px.pinv(M, inner="cg", maxiter=20).save(output.path, diagonal=diagonal)
    assert caught.value.result.status is px.Status.BUDGET_EXHAUSTED
    assert np.array_equal(caught.value.result.error_estimate > 1e-8, hard)
    assert np.isnan(output.values()[..., hard]).all() and np.allclose(
        output.values()[..., ~hard], R[..., ~hard]
    )
    record = output.records()[1]
    assert not record["converged"] and "budget" in record["failure"]
    with pytest.raises(px.ConvergenceError):
        px.pinv(M, inner="cg", maxiter=20).save(output.path, diagonal=diagonal)
    assert px.pinv(M).save(output.path, diagonal=diagonal).computed == 64
    output.assert_equals(R)


def test_max_time_covers_the_whole_save(tall, output, monkeypatch, solved_widths):
    M, R = tall
    with pytest.raises(px.ConvergenceError, match=r"budget.*columns 0:320"):
        px.pinv(M, max_time=0).save(output.path)
    assert np.isnan(output.values()).all()
    monotonic = time.monotonic

    def run_out(step):
        if step.columns[0] >= 128:
            patch.setattr(time, "monotonic", lambda: monotonic() + 2000)

    with monkeypatch.context() as patch, pytest.raises(px.ConvergenceError, match="budget"):
        px.pinv(M, max_time=1000, callback=run_out, threads=1).save(output.path)
    assert 4 not in output.records()
    assert_resumes(M, R, output, solved_widths)
