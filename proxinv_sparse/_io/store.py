"""An array on disk with a ledger that says what it holds and which blocks are done.

The format is permanent, and is documented in docs/large-inverses.md. A block is done when its record says
that it converged and the record's checksum matches the stored values. So no order of writes can be
interrupted in a way that makes a block look done.
"""

import errno
import json
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from .._runtime.sizes import require_disk
from .._version import __version__
from .atomic import atomic_write
from .lock import LEASE, LOCK, locked
from .store_arrays import DRAFT, Layout, NpyArray, StoredArray, ZarrArray, as_bytes, delete, import_zarr
from .write import check_output_path

FORMAT, VERSION = "proxinv-store", 1

_MANIFEST, _RECORDS, _COLUMNS, _PROBE = "manifest.json", "blocks", "columns.npy", "probe.npy"
_KINDS: dict[str, type[StoredArray]] = {".npy": NpyArray, ".zarr": ZarrArray}
# A record, and the slack of a chunk, each take up to a page of the disk.
_BLOCK_OVERHEAD = 2 * 4096
_ANOTHER_MATRIX = "holds the inverse of another matrix"
_DIFFERENCES = {
    "matrix_shape": _ANOTHER_MATRIX,
    "matrix": _ANOTHER_MATRIX,
    "inverse_of": _ANOTHER_MATRIX,
    "diagonal": "holds another part of this inverse",
    "columns": "holds other columns of this inverse",
}


@dataclass(frozen=True)
class Fingerprint:
    fields: dict[str, Any]  #: compared exactly
    columns: ndarray | None = None  #: kept for the reader; `fields` has their digest
    probe: ndarray | None = None  #: products of an operator, compared row by row
    tolerance: float = 0.0


class _Mismatch(Exception):
    """What is at the path is not the store that was asked for."""


def check_store_path(path: str | os.PathLike[str]) -> type[StoredArray]:
    """The kind of array that `path` names. Raises now if none could be written there."""
    name, target = os.fspath(path), Path(os.path.realpath(path))
    kind = _KINDS.get(Path(name).suffix.lower())
    if "://" in name:
        raise ValueError(f"{name}: a store must lie on a local or mounted file system")
    if kind is None:
        raise ValueError(f"{name}: the name of the output must end in .npy or .zarr")
    if kind is NpyArray:
        check_output_path(path)
        return kind
    import_zarr()
    if not target.parent.is_dir():
        raise ValueError(f"{name}: the folder {target.parent} does not exist")
    if not os.access(folder := target if target.is_dir() else target.parent, os.W_OK | os.X_OK):
        raise ValueError(f"{name}: the folder {folder} is not writable")
    # Replacing a store empties its folder, which must not happen to whatever a link points at.
    if target.suffix.lower() != ".zarr" and target.exists() and not (target / "proxinv" / _MANIFEST).exists():
        raise ValueError(f"{name}: this is a link to {target}, which is not a store")
    return kind


@dataclass(frozen=True)
class Store:
    """An open store. It can be sent to other processes, each of which writes its own blocks."""

    array: StoredArray
    manifest: dict[str, Any]

    def _record_path(self, block: int) -> Path:
        return self.array.ledger / _RECORDS / f"{block}.json"

    def recorded(self) -> list[int]:
        """The blocks that may be done."""
        names = set(os.listdir(self.array.ledger / _RECORDS))
        return [block for block in self.array.layout.blocks if f"{block}.json" in names]

    def finished(self, block: int) -> ndarray | None:
        """The error estimates of a block that is done, and otherwise None."""
        record = _json_or_empty(self._record_path(block))
        if not record.get("converged") or record.get("crc32") != zlib.crc32(as_bytes(self.array.read(block))):
            return None
        return np.array([math.inf if value is None else value for value in record["error_estimate"]])

    def write(self, block: int, values: ndarray, estimates: ndarray, failure: str | None) -> None:
        """`values` is in Fortran order. `failure` says why some column did not converge."""
        self.require_in_place()
        span = self.array.layout.span(block)
        record = {
            "start": span.start,
            "stop": span.stop,
            "converged": failure is None,
            "failure": failure,
            "crc32": zlib.crc32(as_bytes(values)),
            "error_estimate": [value if math.isfinite(value) else None for value in estimates.tolist()],
        }
        # The record goes first, so that there are never values for which the ledger cannot account.
        self._record_path(block).write_text(json.dumps(record) + "\n", encoding="utf-8")
        self.array.write(block, values)

    def require_in_place(self) -> None:
        if _json_or_empty(self.array.ledger / _MANIFEST) != self.manifest:
            raise FileNotFoundError(
                f"{self.array.path}: the store has been removed or replaced, or this process cannot see it. "
                "Workers must share the file system that holds it"
            )

    def require_room(self, blocks: int) -> None:
        """For this many more blocks."""
        layout = self.array.layout
        values = 0 if self.array.reserves_space else layout.width * layout.column_bytes
        require_disk(self.array.path, blocks * (values + _BLOCK_OVERHEAD))


@contextmanager
def opened(path: str | os.PathLike[str], layout: Layout, wanted: Fingerprint, force: bool) -> Iterator[Store]:
    """The store of `wanted` at `path`, locked. One that exists keeps its own block width."""
    array = check_store_path(path)(Path(os.path.realpath(path)), layout)

    def found() -> Store | None:
        try:
            return _existing(array, wanted)
        except _Mismatch as mismatch:
            if force:
                return None
            raise FileExistsError(
                f"{os.fspath(path)} {mismatch}. Choose another path, or replace it with force=True "
                "(--force on the command line)"
            ) from None

    # Refusals come before the first change to the disk.
    if found() is None:
        size = layout.shape[-1] * layout.column_bytes + len(layout.blocks) * _BLOCK_OVERHEAD
        require_disk(array.path, size, reclaimed=_disk_use(array))
        for folder in (array.ledger.parent, array.ledger):
            if not folder.is_dir() or folder.is_symlink():
                delete(folder)
                folder.mkdir(exist_ok=True)
    with locked(array.ledger, array.path):
        try:
            store = found() or _created(array, wanted)
            (array.ledger / _RECORDS).mkdir(exist_ok=True)
            yield store
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            advice = "Finished blocks are kept, and the same call goes on from them"
            raise OSError(error.errno, f"{error.strerror}. {advice}", os.fspath(path)) from error


def _existing(array: StoredArray, wanted: Fingerprint) -> Store | None:
    """The store to go on with, or None if there is nothing to lose by starting one."""
    if array.is_vacant():
        if os.path.lexists(array.ledger) and not _is_ledger(array.ledger):
            raise _Mismatch(f"needs the name {array.ledger} for its ledger, and something else is there")
        return None
    manifest = _json_or_empty(array.ledger / _MANIFEST)
    if manifest.get("format") != FORMAT:
        raise _Mismatch("exists, and has no ledger to show that it is a saved inverse")
    if manifest.get("version") != VERSION:
        raise _Mismatch(f"has format version {manifest.get('version')}, which needs a later release")
    fields, width = manifest.get("fingerprint"), manifest.get("block_width")
    if not (isinstance(fields, dict) and isinstance(fields.get("options"), dict)) or not (
        isinstance(width, int) and width > 0
    ):
        raise _Mismatch("has a damaged manifest")
    _require_same(fields, wanted, array.ledger)
    store = Store(type(array)(array.path, replace(array.layout, width=width)), manifest)
    if not (store.array.has_layout() and _ledger_fits_values(store)):
        raise _Mismatch("has been overwritten since it was saved")
    return store


def _is_ledger(folder: Path) -> bool:
    ours = {_MANIFEST, _RECORDS, _COLUMNS, _PROBE, DRAFT}
    return folder.is_dir() and all(entry.name in ours or entry.match(".*.tmp") for entry in folder.iterdir())


def _require_same(fields: dict[str, Any], wanted: Fingerprint, ledger: Path) -> None:
    for name, difference in _DIFFERENCES.items():
        if fields.get(name) != wanted.fields[name]:
            raise _Mismatch(difference)
    if wanted.probe is not None and not _same_products(ledger / _PROBE, wanted.probe, wanted.tolerance):
        raise _Mismatch("holds the inverse of another operator")
    old, new = fields["options"], wanted.fields["options"]
    if changed := [name for name in old | new if old.get(name) != new.get(name)]:
        raise _Mismatch(f"was saved with other options ({', '.join(changed)})")


def _same_products(path: Path, products: ndarray, tolerance: float) -> bool:
    try:
        stored = np.load(path, allow_pickle=False)
    except (FileNotFoundError, ValueError, EOFError):
        return False
    if stored.shape != products.shape:
        return False
    # Each row by its own size, or a penalty row would hide all others. The median allows for cancellation.
    sizes = abs(products).max(axis=1, keepdims=True)
    return bool((abs(stored - products) <= tolerance * (sizes + np.median(sizes[sizes > 0]))).all())


def _ledger_fits_values(store: Store) -> bool:
    """False for another array of the same shape, which has neither a finished block nor an unfinished one."""
    layout = store.array.layout
    return 0 in layout.shape or any(
        store.finished(block) is not None or np.isnan(store.array.read(block)).any()
        for block in layout.blocks
    )


def _created(array: StoredArray, wanted: Fingerprint) -> Store:
    """The old array goes first and the new one comes last, so that none is ever under a wrong ledger."""
    array.remove()
    for entry in array.ledger.iterdir():
        if entry.name not in (LOCK, LEASE):
            delete(entry)
    for name, values in ((_COLUMNS, wanted.columns), (_PROBE, wanted.probe)):
        if values is not None:
            with atomic_write(array.ledger / name) as stream:
                np.save(stream, values, allow_pickle=False)
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "block_width": array.layout.width,
        "fingerprint": wanted.fields,
    }
    with atomic_write(array.ledger / _MANIFEST) as stream:
        stream.write(json.dumps(manifest, indent=2).encode() + b"\n")
    array.create()
    return Store(array, manifest)


def _json_or_empty(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _disk_use(array: StoredArray) -> int:
    files = {array.path, *array.path.rglob("*"), *array.ledger.rglob("*")}
    return sum(file.lstat().st_size for file in files if file.is_file())
