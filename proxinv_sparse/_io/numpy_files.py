"""NumPy's .npy and .npz files, and the sparse matrices that SciPy keeps in .npz. Nothing is unpickled."""

import io
import math
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy_format

from .assembly import Table, from_compressed, in_double_precision
from .errors import WORKBOOKS_NOT_READ, FileFormatError, blaming_damage, quoted
from .limits import ExpansionBudget, require_memory, require_sparse_memory
from .variables import UNNAMED, Variable


def read_npy(data: bytes) -> dict[str, Variable]:
    with blaming_damage("NumPy file"):
        array = _read_array(io.BytesIO(data), len(data))
    return {UNNAMED: Variable(array.shape, array.view)}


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

    def array(name: str) -> np.ndarray:
        if name not in names:
            raise FileFormatError(f"the sparse matrix lacks its array {name!r}")
        member = archive.getinfo(f"{name}.npy")
        if member.compress_type != zipfile.ZIP_STORED:
            budget.spend(member.file_size)
        with blaming_damage("zip archive"), archive.open(member) as stream:
            return _read_array(stream, member.file_size)

    with blaming_damage("zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if {"format", "shape", "data"} <= set(names):
            matrix = _read_sparse(array, has_coords="coords" in names)
            return {"matrix": Variable(matrix.shape, lambda: matrix)}
        headers = {name: _read_header(archive.open(f"{name}.npy")) for name in names}
    if not names:
        is_workbook = {"xl/workbook.xml", "content.xml"} & set(archive.namelist())
        other = "this zip archive holds no NumPy arrays. Unpack it and give the file inside"
        raise FileFormatError(WORKBOOKS_NOT_READ if is_workbook else other)
    return {
        name: Variable(shape, partial(array, name))
        for name, (shape, _, dtype) in headers.items()
        if dtype.kind in "biufcO"  # a pickled matrix is refused when chosen, not silently passed over
    }


def _read_sparse(array: Callable[[str], np.ndarray], has_coords: bool) -> Table:
    """What scipy.sparse.load_npz does, but checking each index before compiled code follows it."""
    layout = str(array("format").astype(str).item())
    shape = tuple(array("shape").tolist())
    if len(shape) not in (1, 2) or not all(type(length) is int and length >= 0 for length in shape):
        raise FileFormatError(f"a sparse array of shape {shape} is neither a matrix nor a vector")
    values = in_double_precision(array("data"))
    require_sparse_memory(shape, values.size)
    if layout in ("csr", "csc", "bsr"):
        return from_compressed(layout, shape, values, array("indices"), array("indptr"))
    if layout == "dia":
        offsets = array("offsets")
        inside = (-shape[0] < offsets) & (offsets < shape[1])
        return sp.dia_array((values[inside], offsets[inside]), shape=shape)
    if layout != "coo":
        raise FileFormatError(f"the sparse format {quoted(layout)} is not one of csr, csc, coo, bsr, dia")
    axes = array("coords") if has_coords else [array("row"), array("col")]
    if any(axis.dtype.kind not in "iu" for axis in axes):
        raise FileFormatError("the indices of the sparse matrix are not integers")
    return sp.coo_array((values, tuple(axes[-len(shape) :])), shape=shape)  # checks the bounds
