"""NumPy's .npy and .npz files, and the sparse matrices that SciPy keeps in .npz. Nothing is unpickled."""

import io
import math
import zipfile
from functools import partial
from typing import IO

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy_format

from .assembly import Table, from_columns, in_double_precision
from .errors import WORKBOOKS_NOT_READ, FileFormatError, blaming_damage, quoted
from .limits import ExpansionBudget, require_memory, require_sparse_memory
from .variables import Variable


def read_npy(data: bytes) -> np.ndarray:
    with blaming_damage("NumPy file"):
        return _read_array(io.BytesIO(data), len(data))


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if npy_format.read_magic(stream) == (1, 0):
        return npy_format.read_array_header_1_0(stream)
    return npy_format.read_array_header_2_0(stream)


def _read_array(stream: IO[bytes], stream_size: int) -> np.ndarray:
    shape, _, dtype = _read_header(stream)
    if dtype.hasobject:
        raise FileFormatError(
            "the array holds pickled Python objects, which are never loaded. "
            "Save a sparse matrix with scipy.sparse.save_npz, and a dense one as a numeric array"
        )
    declared, held = math.prod(shape) * dtype.itemsize, stream_size - stream.tell()
    if declared != held:
        raise FileFormatError(f"an array of shape {shape} takes {declared} bytes, but the file holds {held}")
    require_memory(declared + 16 * math.prod(shape), f"an array of shape {shape}")
    stream.seek(0)
    return npy_format.read_array(stream, allow_pickle=False)


def read_npz(data: bytes, budget: ExpansionBudget) -> dict[str, Variable]:
    """The numeric arrays by name. A SciPy sparse matrix counts as one, named 'matrix'."""
    with blaming_damage("zip archive"):
        archive = _Archive(data, budget)
        if {"format", "shape", "data"} <= archive.members.keys():
            matrix = _read_sparse(archive)
            return {"matrix": Variable(matrix.shape, lambda: matrix)}
        headers = {name: archive.header(name) for name in archive.members}
    return {
        name: Variable(shape, partial(archive.array, name))
        for name, (shape, _, dtype) in headers.items()
        if dtype.kind in "biufcO"  # a pickled matrix is refused when chosen, not silently passed over
    }


class _Archive:
    def __init__(self, data: bytes, budget: ExpansionBudget) -> None:
        self._zip = zipfile.ZipFile(io.BytesIO(data))
        self._budget = budget
        self.members = {
            member.filename.removesuffix(".npy"): member
            for member in self._zip.infolist()
            if member.filename.endswith(".npy")
        }
        if self.members:
            return
        if {"xl/workbook.xml", "content.xml"} & set(self._zip.namelist()):
            raise FileFormatError(WORKBOOKS_NOT_READ)
        raise FileFormatError("this zip archive holds no NumPy arrays. Unpack it and give the file inside")

    def header(self, name: str) -> tuple[tuple[int, ...], bool, np.dtype]:
        with self._zip.open(self.members[name]) as stream:
            return _read_header(stream)

    def array(self, name: str) -> np.ndarray:
        if name not in self.members:
            raise FileFormatError(f"the sparse matrix lacks its array {name!r}")
        member = self.members[name]
        if member.compress_type != zipfile.ZIP_STORED:
            self._budget.spend(member.file_size)
        with blaming_damage("zip archive"), self._zip.open(member) as stream:
            return _read_array(stream, member.file_size)


def _read_sparse(archive: _Archive) -> Table:
    """What scipy.sparse.load_npz does, but checking each index before compiled code follows it."""
    layout = str(archive.array("format").astype(str).item())
    shape = tuple(archive.array("shape").tolist())
    if len(shape) not in (1, 2) or not all(type(length) is int and length >= 0 for length in shape):
        raise FileFormatError(f"a sparse array of shape {shape} is neither a matrix nor a vector")
    rows, columns = shape if len(shape) == 2 else (1, *shape)
    values = in_double_precision(archive.array("data"))
    require_sparse_memory((rows, columns), values.size)

    if layout == "csc":
        matrix = from_columns((rows, columns), archive.array("indptr"), archive.array("indices"), values)
    elif layout == "csr":
        matrix = from_columns((columns, rows), archive.array("indptr"), archive.array("indices"), values).T
    elif layout == "bsr":
        count, height, width = values.shape
        pointers, indices = archive.array("indptr"), archive.array("indices")
        blocks = from_columns((columns // width, rows // height), pointers, indices, np.ones(count))
        matrix = sp.bsr_array((values[: blocks.nnz], blocks.indices, blocks.indptr), shape=(rows, columns))
    elif layout == "dia":
        offsets = archive.array("offsets")
        inside = (-rows < offsets) & (offsets < columns)
        matrix = sp.dia_array((values[inside], offsets[inside]), shape=(rows, columns))
    elif layout == "coo":
        named = "coords" not in archive.members
        coordinates = [archive.array("row"), archive.array("col")] if named else archive.array("coords")
        if any(axis.dtype.kind not in "iu" for axis in coordinates):
            raise FileFormatError("the indices of the sparse matrix are not integers")
        return sp.coo_array((values, tuple(coordinates[-len(shape) :])), shape=shape)  # checks the bounds
    else:
        raise FileFormatError(f"the sparse format {quoted(layout)} is not one of csr, csc, coo, bsr, dia")
    return matrix if len(shape) == 2 else matrix.T
