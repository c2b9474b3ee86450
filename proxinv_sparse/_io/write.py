"""Write a vector or a dense matrix, atomically and at full precision."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
from numpy.typing import ArrayLike

from .assembly import in_double_precision
from .atomic import atomic_write, check_writable
from .matlab import COLUMNS_NOTE

_VALUES_PER_WRITE = 2**16
_MATLAB_LIMIT = 2**31 - 2**10


def check_output_path(path: str | os.PathLike[str]) -> None:
    """Raise ValueError now if `write_array` could not write to `path`, before any work is spent."""
    name = os.fspath(path)
    if Path(path).suffix.lower() not in _WRITERS:
        raise ValueError(f"{name}: the name of the output must end in one of {', '.join(_WRITERS)}")
    check_writable(path)


def write_array(path: str | os.PathLike[str], array: ArrayLike) -> None:
    """Write a 1-D or 2-D array as .npy, .mtx, .csv or .mat (variable ``x``), as the suffix says."""
    check_output_path(path)
    values = np.asarray(array)
    if values.ndim not in (1, 2) or values.size == 0 or values.dtype.kind not in "biufc":
        raise ValueError(
            f"{os.fspath(path)}: expected a dense vector or matrix of numbers, "
            f"not an array of shape {values.shape} and type {values.dtype}"
        )
    suffix, values = Path(path).suffix.lower(), in_double_precision(values)
    if suffix == ".mat" and values.nbytes > _MATLAB_LIMIT:
        raise ValueError(f"{os.fspath(path)}: a .mat variable holds less than 2 GiB. Write .npy instead")
    with atomic_write(path) as stream:
        _WRITERS[suffix](stream, values)


def _write_npy(stream: BinaryIO, values: np.ndarray) -> None:
    np.save(stream, values, allow_pickle=False)


def _write_matrix_market(stream: BinaryIO, values: np.ndarray) -> None:
    table = values.reshape(len(values), -1)
    field = "complex" if np.iscomplexobj(table) else "real"
    stream.write(f"%%MatrixMarket matrix array {field} general\n{table.shape[0]} {table.shape[1]}\n".encode())
    spell = (lambda z: f"{z.real!r} {z.imag!r}") if field == "complex" else repr
    for column in table.T:
        for numbers in _in_pieces(column):
            stream.write(("\n".join(map(spell, numbers)) + "\n").encode())


def _write_csv(stream: BinaryIO, values: np.ndarray) -> None:
    table = values.reshape(len(values), -1)
    if len(table) == 1 < table.size:  # with no names above it, a lone row is read as one vector
        stream.write((",".join(f"x{k + 1}" for k in range(table.size)) + "\n").encode())
    spell = (lambda z: f"{z.real!r}{z.imag:+}j") if np.iscomplexobj(table) else repr
    for rows in _in_pieces(table):
        stream.write("".join(",".join(map(spell, row)) + "\n" for row in rows).encode())


def _write_matlab(stream: BinaryIO, values: np.ndarray) -> None:
    note = {COLUMNS_NOTE: "x has one row"} if len(values) == 1 < values.size else {}
    scipy.io.savemat(stream, {"x": values, **note}, oned_as="column")


def _in_pieces(values: np.ndarray) -> Iterator[list[Any]]:
    """As Python numbers, whose repr is the shortest text that reads back exactly."""
    step = max(1, _VALUES_PER_WRITE // values[0].size)
    for start in range(0, len(values), step):
        yield values[start : start + step].tolist()


_WRITERS: dict[str, Callable[[BinaryIO, np.ndarray], None]] = {
    ".npy": _write_npy,
    ".mtx": _write_matrix_market,
    ".csv": _write_csv,
    ".mat": _write_matlab,
}
