"""Abaqus's *MATRIX OUTPUT, which labels a row by its node and degree of freedom."""

import re

import numpy as np
import scipy.sparse as sp

from .assembly import first_true, from_entries, is_whole, lists_both_triangles
from .delimited import TextTable
from .errors import FileFormatError
from .reading import Reading

_LOADS = re.compile(rb'^[ \t"]*\*cload\b.*\n', re.I | re.M)
# Abaqus's degrees of freedom stay below this. Node and dof then make one number that sorts as the pair does.
_DOFS = 64


def could_be_abaqus(values: np.ndarray) -> bool:
    rows, columns = values[:, :2], values[:, 2:4]
    labelled = values.shape[1] == 5 and _are_labels(rows) and _are_labels(columns)
    return labelled and bool((rows == columns).all(axis=1).any())


def _are_labels(pairs: np.ndarray) -> bool:
    nodes, dofs = pairs.real.T
    return is_whole(pairs) and bool(((abs(nodes) < 2**40) & (dofs >= 1) & (dofs < _DOFS)).all())


def _labels(pairs: np.ndarray) -> np.ndarray:
    return pairs.real.astype(np.int64) @ [_DOFS, 1]


def is_abaqus(values: np.ndarray) -> bool:
    """Five columns of data hardly ever give most labels exactly one diagonal entry."""
    if not could_be_abaqus(values):
        return False
    rows, columns = _labels(values[:, :2]), _labels(values[:, 2:4])
    diagonal = rows[rows == columns]
    return diagonal.size == np.unique(diagonal).size > max(1, np.union1d(rows, columns).size / 2)


def _numbering(values: np.ndarray) -> np.ndarray:
    return np.union1d(_labels(values[:, :2]), _labels(values[:, 2:4]))


def from_abaqus(table: TextTable, reading: Reading) -> sp.csr_array:
    """Rows follow the labels that occur, by node and then dof. A symmetric matrix comes as one triangle."""
    values, labels = table.values, _numbering(table.values)
    rows, columns = (np.searchsorted(labels, _labels(values[:, k : k + 2])) for k in (0, 2))
    shape = labels.size, labels.size
    if internal := np.count_nonzero(labels < 0):
        reading.guesses.append(
            f"the first {internal} rows belong to Abaqus's internal nodes, whose numbers are negative. "
            "Drop them from a solution, or renumber those nodes to put them elsewhere"
        )
    symmetry = reading.symmetry or ("general" if lists_both_triangles(shape, rows, columns) else "symmetric")
    return from_entries(shape, rows, columns, values[:, 4], symmetry, table.line_of)


def start_of_loads(text: bytes) -> int | None:
    """Where the lines under *CLOAD begin."""
    keyword = _LOADS.search(text, 0, 2**12)
    if keyword and b"imag" in keyword[0].lower():
        raise FileFormatError("imaginary Abaqus loads are not read. Give the load as a complex vector")
    return keyword and keyword.end()


def lists_nodal_loads(table: TextTable) -> bool:
    return len(table.titles) == 3 and [title.lower() for title in table.titles[:2]] == ["node", "dof"]


def placed_loads(loads: TextTable, entries: np.ndarray) -> sp.coo_array:
    """Lines of node, dof and value, or of row and value, as a vector for the matrix of `entries`."""
    keys = loads.values[:, :-1]
    if keys.shape[1] == 2 and _are_labels(keys) and could_be_abaqus(entries):
        known, wanted = _numbering(entries), _labels(keys)
        size, rows, absent = known.size, np.searchsorted(known, wanted), ~np.isin(wanted, known)
    elif keys.shape[1] == 1 and entries.shape[1] == 3 and is_whole(keys) and is_whole(entries[:, :2]):
        size, rows = int(entries[:, :2].real.max()), keys[:, 0].real - 1
        absent = (rows < 0) | (rows >= size)
    else:
        raise FileFormatError(
            "these loads and the matrix are not numbered alike. Write both with one Abaqus *MATRIX OUTPUT",
            loads.line_of(0),
        )
    if (first := first_true(absent)) is not None:
        raise FileFormatError("the matrix has no row for this load", loads.line_of(first))
    return sp.coo_array(
        (loads.values[:, -1], (rows.astype(np.int64), np.zeros(rows.size, int))), shape=(size, 1)
    )
