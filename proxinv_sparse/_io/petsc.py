"""PETSc's binary viewer: matrices, vectors and index sets one after another, all big-endian."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from .assembly import Table, from_compressed
from .errors import FileFormatError
from .variables import Variable

_VECTOR, _MATRIX, _INDEX_SET = 1211214, 1211216, 1211218
_DENSE = -1  # in place of the number of entries


def is_petsc(data: bytes) -> bool:
    return _index_type(data) is not None


def _index_type(data: bytes) -> str | None:
    marks = (_VECTOR, _MATRIX, _INDEX_SET)
    return next((f">i{size}" for size in (4, 8) if int.from_bytes(data[:size]) in marks), None)


def read_petsc(data: bytes) -> dict[str, Variable]:
    """The objects, named mat1, vec1, vec2 and so on. Only the file's length tells real from complex."""
    for scalar in (">f8", ">c16"):
        with suppress(EOFError):
            return _objects(data, np.dtype(_index_type(data)), np.dtype(scalar))
    raise FileFormatError(
        "the PETSc binary file is damaged or cut short, or holds more than matrices, vectors and index sets "
        "in double precision"
    )


def _objects(data: bytes, index: np.dtype, scalar: np.dtype) -> dict[str, Variable]:
    position = 0

    def take(dtype: np.dtype, count: int) -> np.ndarray:
        nonlocal position
        start, position = position, position + count * dtype.itemsize
        if count < 0 or position > len(data):
            raise EOFError
        return np.frombuffer(data, dtype, count, start)

    variables: dict[str, Variable] = {}
    counts: Counter[str] = Counter()

    def add(kind: str, shape: tuple[int, ...], load: Callable[[], Table]) -> None:
        counts[kind] += 1
        variables[f"{kind}{counts[kind]}"] = Variable(shape, load)

    while position < len(data):
        mark, rows = take(index, 2).tolist()
        if mark == _VECTOR:
            add("vec", (rows,), take(scalar, rows).view)
        elif mark == _INDEX_SET:
            take(index, rows)
        else:
            columns, entries = take(index, 2).tolist()
            if mark != _MATRIX or min(rows, columns) < 0:
                raise EOFError
            if entries == _DENSE:
                load = partial(take(scalar, rows * columns).reshape, rows, columns)
            else:
                load = partial(
                    _sparse, columns, take(index, rows), take(index, entries), take(scalar, entries)
                )
            add("mat", (rows, columns), load)
    return variables


def _sparse(width: int, lengths: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Table:
    pointers = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    if pointers[-1] != values.size:
        raise FileFormatError(f"the PETSc matrix declares {values.size} entries, but its rows {pointers[-1]}")
    return from_compressed("csr", (lengths.size, width), values, columns.astype(np.int64), pointers)
