"""The two kinds of array that a store fills, block of columns by block. Both start as NaN throughout."""

import math
import os
import shutil
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np
from numpy import ndarray
from numpy.lib import format as npy

from .._runtime.extras import import_extra
from .._runtime.lazy import lazy

DRAFT = "draft"
_VALUES_PER_FILL = 2**19
_MOST_CHUNK_ROWS = 2**20


@dataclass(frozen=True)
class Layout:
    """A matrix, or a vector, cut into blocks along its last axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    width: int

    @property
    def blocks(self) -> range:
        return range(-(-self.shape[-1] // self.width))

    @property
    def column_bytes(self) -> int:
        return math.prod(self.shape[:-1]) * self.dtype.itemsize

    @property
    def missing(self) -> complex:
        return complex(math.nan, math.nan) if self.dtype.kind == "c" else math.nan

    def span(self, block: int) -> slice:
        return slice(block * self.width, min((block + 1) * self.width, self.shape[-1]))

    def empty(self, block: int) -> ndarray:
        span = self.span(block)
        return np.empty((*self.shape[:-1], span.stop - span.start), self.dtype, order="F")


class StoredArray(ABC):
    #: Whether `create` takes all the disk space that the values need.
    reserves_space: bool

    def __init__(self, path: Path, layout: Layout) -> None:
        self.path, self.layout = path, layout

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path, self.layout)

    @property
    @abstractmethod
    def ledger(self) -> Path:
        """The folder for the bookkeeping."""

    @abstractmethod
    def is_vacant(self) -> bool:
        """Whether nothing is at the path, apart from what a `create` that was cut short leaves."""

    @abstractmethod
    def has_layout(self) -> bool: ...

    @abstractmethod
    def create(self) -> None:
        """Make the array appear all at once. The ledger exists."""

    @abstractmethod
    def remove(self) -> None:
        """Clear the path, but leave the ledger."""

    @abstractmethod
    def read(self, block: int) -> ndarray:
        """The values in Fortran order."""

    @abstractmethod
    def write(self, block: int, values: ndarray) -> None:
        """`values` is in Fortran order. Other processes may be writing other blocks."""

    @abstractmethod
    def settle(self) -> None:
        """Called once all writers are done."""


class NpyArray(StoredArray):
    """In Fortran order, so that a block is one run of bytes. Never mapped, which would count as memory."""

    reserves_space = True

    @property
    def ledger(self) -> Path:
        return self.path.with_name(self.path.name + ".proxinv")

    @property
    def _header(self) -> tuple[tuple[int, ...], bool, np.dtype]:
        return self.layout.shape, len(self.layout.shape) > 1, self.layout.dtype

    def is_vacant(self) -> bool:
        return not self.path.exists()

    def has_layout(self) -> bool:
        try:
            with open(self.path, "rb") as stream:
                self._seek(stream, self.layout.shape[-1])
                return stream.tell() == os.fstat(stream.fileno()).st_size
        except ValueError:
            return False

    def _seek(self, stream: BinaryIO, column: int) -> None:
        if npy.read_magic(stream) != (1, 0) or npy.read_array_header_1_0(stream) != self._header:
            raise ValueError(f"{self.path} was replaced while it was being written")
        stream.seek(column * self.layout.column_bytes, os.SEEK_CUR)

    def create(self) -> None:
        draft, count = self.ledger / DRAFT, math.prod(self.layout.shape)
        shape, fortran_order, dtype = self._header
        filling = np.full(min(count, _VALUES_PER_FILL), self.layout.missing, dtype)
        try:
            with open(draft, "wb") as stream:
                npy.write_array_header_1_0(
                    stream, {"descr": dtype.str, "fortran_order": fortran_order, "shape": shape}
                )
                for start in range(0, count, _VALUES_PER_FILL):
                    stream.write(filling[: count - start].data)
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(draft, self.path)
        finally:
            draft.unlink(missing_ok=True)

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)

    def read(self, block: int) -> ndarray:
        values = self.layout.empty(block)
        with open(self.path, "rb") as stream:
            self._seek(stream, self.layout.span(block).start)
            stream.readinto(as_bytes(values))
        return values

    def write(self, block: int, values: ndarray) -> None:
        with open(self.path, "r+b") as stream:
            self._seek(stream, self.layout.span(block).start)
            stream.write(as_bytes(values))

    def settle(self) -> None:
        with open(self.path, "r+b") as stream:
            os.fsync(stream.fileno())


class ZarrArray(StoredArray):
    """Zarr format 3. No chunk belongs to two blocks. Full-length doubles are not worth compressing."""

    reserves_space = False

    @property
    def ledger(self) -> Path:
        return self.path / "proxinv"

    @lazy
    def _array(self) -> Any:
        return import_zarr().open_array(self.path, mode="r+", zarr_format=3)

    def _contents(self) -> list[Path]:
        return [entry for entry in self.path.iterdir() if entry != self.ledger]

    def is_vacant(self) -> bool:
        if not self.path.is_dir():
            return not self.path.exists()
        return all(entry.match("zarr.*.partial") for entry in self._contents())

    def has_layout(self) -> bool:
        try:
            array = self._array
        except (ValueError, TypeError, KeyError, FileNotFoundError):
            return False
        layout = self.layout
        return (array.shape, array.dtype, array.chunks[-1]) == (layout.shape, layout.dtype, layout.width)

    def create(self) -> None:
        layout = self.layout
        self._array = import_zarr().create_array(
            self.path,
            shape=layout.shape,
            chunks=(*(min(max(rows, 1), _MOST_CHUNK_ROWS) for rows in layout.shape[:-1]), layout.width),
            dtype=layout.dtype,
            fill_value=layout.missing,
            compressors=None,
            zarr_format=3,
        )

    def remove(self) -> None:
        for entry in self._contents() if self.path.is_dir() else [self.path]:
            delete(entry)

    def read(self, block: int) -> ndarray:
        try:
            return np.asfortranarray(self._array[..., self.layout.span(block)], self.layout.dtype)
        except ValueError:  # a chunk that a power cut left short
            return np.full_like(self.layout.empty(block), self.layout.missing)

    def write(self, block: int, values: ndarray) -> None:
        self._array[..., self.layout.span(block)] = values

    def settle(self) -> None:
        for abandoned in self.path.rglob("*.partial"):  # by a writer that was killed
            with suppress(OSError):
                abandoned.unlink()


def import_zarr() -> ModuleType:
    return import_extra("zarr", "zarr", "A .zarr store")


def as_bytes(values: ndarray) -> memoryview:
    """The memory of an array in Fortran order."""
    return values.ravel(order="F").view(np.uint8).data


def delete(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
