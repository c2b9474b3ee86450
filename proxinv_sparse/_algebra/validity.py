"""Whether the indices of a sparse array can be followed. SciPy's compiled code trusts them, and would crash.

SciPy's own `check_format` will not do: it changes the array, and checks nothing if the last pointer is 0.
"""

import math
from collections.abc import Sequence
from typing import Any

from numpy import ndarray


def flaw(array: Any) -> str | None:
    """What is wrong with a sparse array of any format, if anything."""
    match array.format:
        case "csr" | "csc" | "bsr":
            if array.indices.shape != array.data.shape[:1]:
                return "it does not have one index for each value"
            return compressed_flaw(array.format, array.shape, array.data, array.indices, array.indptr)
        case "coo":
            return coordinate_flaw(array.shape, array.data.shape, array.coords)
        case "dia" if array.data.ndim != 2 or array.offsets.shape != array.data.shape[:1]:
            return "it does not have one offset for each diagonal"
        case "lil":
            lengths = [len(row) for row in array.rows]
            if len(lengths) != array.shape[0] or lengths != [len(row) for row in array.data]:
                return "its lists of indices do not fit its shape and its values"
            if not all(0 <= min(row) <= max(row) < array.shape[1] for row in array.rows if row):
                return "an index lies outside its shape"
    return None


def compressed_flaw(
    layout: str, shape: tuple[int, ...], values: ndarray, indices: ndarray, pointers: ndarray
) -> str | None:
    """For the arrays of a CSR, CSC or BSR matrix. They may be longer than the pointers say."""
    if values.ndim != (3 if layout == "bsr" else 1) or indices.ndim != 1:
        return "its values or indices have the wrong number of dimensions"
    height, width = math.prod(shape[:-1]), shape[-1]
    block_height, block_width = values.shape[1:] or (1, 1)
    if 0 in (block_height, block_width) or height % block_height or width % block_width:
        return "its blocks do not tile its shape"
    lines, length = (width, height) if layout == "csc" else (height // block_height, width // block_width)
    if pointers.dtype.kind not in "iu":
        return "its pointers are not integers"
    if pointers.shape != (lines + 1,) or pointers[0] != 0 or (pointers[1:] < pointers[:-1]).any():
        return "its pointers do not fit its shape, or do not rise from 0"
    count = int(pointers[-1])
    if count > min(len(indices), len(values)):
        return f"it declares {count} entries but holds fewer"
    return coordinate_flaw((length,), (count,), [indices[:count]])


def coordinate_flaw(
    shape: tuple[int, ...], shape_of_values: tuple[int, ...], coordinates: Sequence[ndarray]
) -> str | None:
    if [axis.shape for axis in coordinates] != [shape_of_values] * len(shape) or len(shape_of_values) != 1:
        return "it does not have one index on each axis for each value"
    for axis, length in zip(coordinates, shape, strict=True):
        if axis.dtype.kind not in "iu":
            return "its indices are not integers"
        if axis.size and not 0 <= int(axis.min()) <= int(axis.max()) < length:
            return "an index lies outside its shape"
    return None
