"""MATLAB 7.3 files, which are HDF5 with every array transposed."""

import io
import re
from functools import partial
from typing import Any

import numpy as np

from .._runtime.extras import import_extra
from .assembly import Table, from_compressed
from .errors import FileFormatError, blaming_damage
from .limits import ExpansionBudget, require_memory
from .variables import Variable

_NUMERIC_CLASS = re.compile(r"double|single|logical|u?int(8|16|32|64)")


def read_version_7_3(data: bytes, budget: ExpansionBudget) -> dict[str, Variable]:
    h5py = import_extra("h5py", "hdf5", "A MATLAB 7.3 file, unless it is saved again with -v7,")
    variables = {}

    def visit(path: str, node: Any) -> None:
        # Under #refs# and #subsystem# lie the contents of cells and objects. Older objects hold their own.
        if path.startswith("#") or not _NUMERIC_CLASS.fullmatch(_class_of(node)) or _is_in_object(node):
            return
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
            variables[path.replace("/", ".")] = Variable(shape, partial(_sparse, node, shape, budget))
        elif not node.attrs.get("MATLAB_empty"):
            variables[path.replace("/", ".")] = Variable(node.shape[::-1], partial(_array, node, budget))

    with blaming_damage("MATLAB 7.3 file"):
        h5py.File(io.BytesIO(data)).visititems(visit)  # follows no link, and closes with its last variable
    return variables


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else name


def _is_in_object(node: Any) -> bool:
    return node.name != "/" and ("MATLAB_object_decode" in node.attrs or _is_in_object(node.parent))


def _array(dataset: Any, budget: ExpansionBudget) -> np.ndarray:
    with blaming_damage("MATLAB 7.3 file"):
        if dataset.external or dataset.is_virtual:
            raise FileFormatError("the array keeps its values in another file, which is not read")
        if dataset.id.get_storage_size() < dataset.nbytes:
            budget.spend(dataset.nbytes)
        require_memory(dataset.nbytes + 16 * dataset.size, f"an array of {dataset.size} entries")
        values = np.asarray(dataset).T
        if values.dtype.names is None:
            return values
        pairs = np.empty(values.shape, np.complex128)
        pairs.real, pairs.imag = values["real"], values["imag"]
        return pairs


def _sparse(group: Any, shape: tuple[int, int], budget: ExpansionBudget) -> Table:
    with blaming_damage("MATLAB 7.3 file"):
        # A matrix of zeros has pointers only.
        pointers, rows, values = (
            _array(group[name], budget).ravel() if name in group else np.empty(0, int)
            for name in ("jc", "ir", "data")
        )
        return from_compressed("csc", shape, values, rows, pointers)
