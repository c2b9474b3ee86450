"""MATLAB .mat files, versions 4 to 7.3.

SciPy's compiled reader of versions 5 to 7 can crash the process on a damaged file, so the part of that format
which holds numbers is read here: dense and sparse arrays, and structs of them. Version 4 is left to SciPy,
which reads it in Python.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.io
import scipy.sparse as sp

from .assembly import Table, from_compressed, in_double_precision
from .errors import blaming_damage
from .limits import ExpansionBudget, require_memory
from .matlab_hdf5 import read_version_7_3
from .variables import Variable

# `write_array` adds a text variable of this name beside a table of one row, lest it be taken for a vector.
COLUMNS_NOTE = "columns_are_vectors"

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_ARRAY_TYPE, _COMPRESSED_TYPE = 14, 15
_STRUCT_CLASS, _SPARSE_CLASS, _DENSE_CLASSES, _OPAQUE_CLASS = 2, 5, range(6, 16), 17
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_DEEPEST_STRUCT = 8

_Element = tuple[int, memoryview]


def is_matlab(data: bytes) -> bool:
    return _is_version_4(data) or data[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI")


def _is_version_4(data: bytes) -> bool:
    """There is no signature, only five small integers and a name."""
    if len(data) < 22:
        return False
    for order, machine in (("<", 0), (">", 1)):
        kind, _, _, imaginary, name_size = struct.unpack_from(order + "5I", data)
        name = data[20 : 20 + min(name_size, 256)]
        if 0 <= kind - 1000 * machine <= 52 and imaginary <= 1 and name_size > 1 and name.endswith(b"\0"):
            return True
    return False


def read_matlab(data: bytes, budget: ExpansionBudget) -> tuple[dict[str, Variable], set[str]]:
    """The numeric arrays, with struct fields named as in Problem.A, and the names of everything else."""
    if _is_version_4(data):
        return _read_version_4(data), set()
    if 2 in data[124:126]:
        return read_version_7_3(data, budget), set()
    reader = _Reader(_BYTE_ORDERS[data[126:128]])
    with blaming_damage("MATLAB file"):
        for kind, content in reader.elements(memoryview(data)[_HEADER_BYTES:]):
            if kind == _COMPRESSED_TYPE:
                kind, content = reader.inflate(content, budget)
            if kind != _ARRAY_TYPE:
                raise ValueError(f"an element of type {kind} stands where a variable should")
            reader.visit(content, path=())
    return reader.variables, reader.others


def _read_version_4(data: bytes) -> dict[str, Variable]:
    with blaming_damage("MATLAB file"), np.errstate(all="raise"):
        loaded = scipy.io.loadmat(io.BytesIO(data), spmatrix=False)
    return {
        name: Variable(array.shape, array.copy)
        for name, array in loaded.items()
        if (sp.issparse(array) or isinstance(array, np.ndarray)) and array.dtype.kind in "biufc"
    }


class _Reader:
    """Walks tagged elements. Damage surfaces as whatever exception it causes, for `blaming_damage`."""

    def __init__(self, byte_order: str) -> None:
        self._order = byte_order
        self.variables: dict[str, Variable] = {}
        self.others: set[str] = set()

    def elements(self, data: memoryview) -> Iterator[_Element]:
        while data:
            kind, size = struct.unpack_from(self._order + "II", data)
            if kind >> 16:  # up to four bytes share the eight of their tag
                kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
            else:
                start, end = 8, 8 + size + (0 if kind == _COMPRESSED_TYPE else -size % 8)
            if start + size > min(end, len(data)):
                raise ValueError(f"an element declares {size} bytes, more than remain")
            yield kind, data[start : start + size]
            data = data[end:]

    def inflate(self, compressed: memoryview, budget: ExpansionBudget) -> _Element:
        tag = zlib.decompressobj().decompress(compressed[:4096], 8)
        size = 8 + struct.unpack(self._order + "II", tag)[1]
        budget.spend(size)
        inflater = zlib.decompressobj()
        expanded = inflater.decompress(compressed, size + 8)
        if not inflater.eof:  # reaching the end is what verifies the checksum
            raise ValueError("a compressed variable does not have the size that it declares")
        return next(self.elements(memoryview(expanded)))

    def visit(self, content: memoryview, path: tuple[str, ...]) -> None:
        """Record one array. A struct's fields have no names of their own, so they come with a `path`."""
        parts = list(self.elements(content))
        if not parts:
            return
        flags = int(self._numbers(parts[0])[0])
        array_class = flags & 0xFF
        if array_class == _OPAQUE_CLASS:  # a table, string or other object, laid out differently
            return
        shape = tuple(int(length) for length in self._numbers(parts[1]))
        if len(shape) < 2 or min(shape) < 0:
            raise ValueError(f"an array has the shape {shape}")
        path = path or (bytes(parts[2][1]).decode("latin-1"),)
        name = ".".join(path)
        if array_class == _STRUCT_CLASS and math.prod(shape) == 1 and len(path) < _DEEPEST_STRUCT:
            width, names = int(self._numbers(parts[3])[0]), bytes(parts[4][1])
            for start, (_, field) in zip(range(0, len(names), max(width, 1)), parts[5:], strict=True):
                self.visit(field, (*path, names[start : start + width].partition(b"\0")[0].decode("latin-1")))
        elif name and (array_class == _SPARSE_CLASS or array_class in _DENSE_CLASSES):
            self.variables[name] = Variable(shape, partial(self._load, flags, shape, parts[3:]))
        else:
            self.others.add(name)

    def _load(self, flags: int, shape: tuple[int, ...], parts: list[_Element]) -> Table:
        with blaming_damage("MATLAB file"):
            if flags & 0xFF != _SPARSE_CLASS:
                return self._values(flags, parts).reshape(shape, order="F")
            rows, pointers = self._numbers(parts[0]), self._numbers(parts[1])
            is_logical = flags & _LOGICAL_FLAG and len(parts[2][1]) <= rows.size  # bytes, tagged as doubles
            values = np.frombuffer(parts[2][1], np.uint8) if is_logical else self._values(flags, parts[2:])
            return from_compressed("csc", shape, values, rows, pointers)

    def _values(self, flags: int, parts: list[_Element]) -> np.ndarray:
        real = self._numbers(parts[0])
        require_memory(16 * real.size, f"an array of {real.size} entries")
        if not flags & _COMPLEX_FLAG:
            return in_double_precision(real)
        pairs = [in_double_precision(real), in_double_precision(self._numbers(parts[1]))]
        return np.stack(pairs, axis=1).view(np.complex128).ravel()

    def _numbers(self, element: _Element) -> np.ndarray:
        kind, content = element
        if kind not in _NUMBER_TYPES:
            raise ValueError(f"an element of type {kind} stands where numbers should")
        return np.frombuffer(content, self._order + _NUMBER_TYPES[kind])
