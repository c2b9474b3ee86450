"""One save at a time, with or without the file system's help, and no lock left by a killed process."""

import errno
import subprocess
import sys
import threading

import filelock
import pytest

import proxinv_sparse as px
from proxinv_sparse._io import lock

HOLDER = """
import errno, pathlib, sys, filelock
from proxinv_sparse._io import lock
def refuse(*_, **__):
    raise OSError(errno.ENOSYS, "no locks")
if sys.argv[2] == "lease":
    filelock.lock_descriptor, lock._LEASE_SECONDS = refuse, 2.0
with lock.locked(pathlib.Path(sys.argv[1]), "store"):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture(params=["native", "lease"])
def kind(request, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOSYS, "no locks")

    if request.param == "lease":
        monkeypatch.setattr(filelock, "lock_descriptor", refuse)
        monkeypatch.setattr(lock, "_LEASE_SECONDS", 2.0)
    return request.param


def test_a_second_save_is_kept_out(tall, output, kind):
    M, R = tall
    first, refusals = threading.Lock(), []

    def intrude(step):
        if first.acquire(blocking=False):
            with pytest.raises(BlockingIOError, match="another save") as caught:
                px.pinv(2 * M).save(output.path, force=True)
            refusals.append(caught.value)

    px.pinv(M).solve(M[:, [0]].toarray())  # compiling would starve a lease this short
    px.pinv(M, callback=intrude).save(output.path)
    assert refusals
    output.assert_equals(R)
    assert {entry.name for entry in output.ledger.iterdir()} == {"manifest.json", "blocks"}


def test_a_killed_process_leaves_no_lock(tmp_path, kind):
    command = [sys.executable, "-c", HOLDER, tmp_path, kind]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline().strip() == b"held"
        for _ in range(2):  # a refusal must not undo the lock
            with pytest.raises(BlockingIOError), lock.locked(tmp_path, "store"):
                pass
        holder.kill()
    assert list(tmp_path.iterdir())
    with lock.locked(tmp_path, "store"):
        pass
    assert not list(tmp_path.iterdir())
