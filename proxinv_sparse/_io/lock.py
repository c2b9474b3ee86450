"""Keep a second save out of a store, on any file system, with no lock that outlives a killed process."""

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

# Named as temporary files, which every release ignores in a ledger. A finished save leaves neither.
LOCK, LEASE = ".lock.tmp", ".lease.tmp"
# A lease that has not been renewed for this long is taken over. Its holder renews it three times as often.
_LEASE_SECONDS = 20.0


@contextmanager
def locked(ledger: Path, store: Path) -> Iterator[None]:
    import filelock

    busy = BlockingIOError(errno.EAGAIN, "another save is writing this store", str(store))
    path = ledger / LOCK
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)  # NFS locks only what is open for writing
    try:
        with ExitStack() as stack:
            try:
                held = filelock.lock_descriptor(descriptor, blocking=False)
            except OSError:  # a file system without locks, as Lustre often is
                _remove(path)
                lease = filelock.SoftFileLease(ledger / LEASE, lease_duration=_LEASE_SECONDS)
                try:
                    stack.enter_context(lease.acquire(timeout=1.5 * _LEASE_SECONDS))
                except filelock.Timeout:
                    raise busy from None
            else:
                if held:  # unlocked by hand, or a forked child would hold it on
                    stack.callback(filelock.unlock_descriptor, descriptor)
                # The last holder may have removed the file since it was opened here.
                if not (held and path.exists() and os.path.samestat(os.fstat(descriptor), path.stat())):
                    raise busy
                stack.callback(_remove, path)
            yield
    finally:
        os.close(descriptor)
        if os.name == "nt":  # which removes a file only if nobody has it open
            _remove(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
