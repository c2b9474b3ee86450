"""What a table of numbers means: the array itself, its entries one to a line, or numbered rows."""

import re

import numpy as np
import scipy.sparse as sp

from .abaqus import could_be_abaqus, from_abaqus, is_abaqus
from .assembly import Table, counts_upwards, first_true, from_triplets, is_whole
from .delimited import TextTable
from .errors import FileFormatError, quoted
from .limits import require_sparse_memory
from .reading import Reading
from .triangles import mirrored

_CALCULIX = re.compile(r".*\.(sti|mas)(\.gz|\.bz2)?", re.I)
_ROW_NUMBERS = re.compile(
    r"((node|dof|row|equation)s?|id|index)[ _.]?(id|no\.?|number|label)?|unnamed: 0", re.I
)
_EDGE_ENDS = re.compile(
    r"(source|src|from)[ _]?(node)?[ _]?(id)?,(target|dst|to)[ _]?(node)?[ _]?(id)?", re.I
)
_INDEX_NAMES = {"i", "row", "rows"}, {"j", "col", "cols", "column", "columns"}
# Any few small numbers could be indices, or count upwards, by chance.
_FEW_ROWS = 3


def as_matrix(table: TextTable, reading: Reading) -> Table:
    values, layout = table.values, reading.layout
    if layout == "dense":
        return values
    if layout == "indexed":
        return _without_row_numbers(table)
    if _EDGE_ENDS.fullmatch(",".join(table.titles[:2])) and is_whole(values[:, :2]):
        return _from_edges(table, reading)
    if sum(map(bool, table.labels)) > 1 and values.shape[1] == 1:
        raise FileFormatError(
            "each line has labels and one value, as if words named its row and column. Number them and pass "
            "layout='triplets' or, if the matrix is this one column, pass layout='dense'",
            table.line_of(0),
        )
    if order := _named_triplet_order(table):
        return _from_triplets(values[:, order], table, reading)
    if is_abaqus(values) or (layout == "triplets" and could_be_abaqus(values)):
        return from_abaqus(table, reading)
    if values.shape[1] == 3 and _CALCULIX.fullmatch(reading.path.name):
        listed = _from_triplets(values, table, reading)
        return listed if reading.symmetry or sp.tril(listed, -1).nnz else mirrored(listed, "symmetric")
    if layout == "triplets":
        return _from_triplets(values, table, reading)
    if values.shape[1] == 3 and len(values) > _FEW_ROWS and _are_compact_indices(values[:, :2]):
        raise FileFormatError(
            "these three columns could be a dense matrix, or the row, column and value of each entry. "
            "Pass layout='dense' or layout='triplets', or save the matrix as Matrix Market",
            table.line_of(0),
        )
    square_but_one = values.shape[1] == len(values) + 1 > _FEW_ROWS and counts_upwards(values[:, 0])
    _doubt_dense(table, reading, numbered=square_but_one or _row_numbers(table) is not None)
    return values


def as_rhs(table: TextTable, reading: Reading) -> Table:
    values, layout = table.values, reading.layout
    order = _named_triplet_order(table)
    named_triplets = order and len(order) == 3 and is_whole(values[:, order[:2]])
    if layout == "triplets" or (layout is None and named_triplets):
        return _from_triplets(values[:, order] if order else values, table, reading)
    if layout == "indexed":
        return _without_row_numbers(table)
    is_only_column = max(values.shape[1], len(table.names)) == 1
    if layout is None and not is_only_column and (column := _row_numbers(table)) is not None:
        distinct = np.unique(values[:, column]).size == len(values)
        taken = (
            "taken to number the rows, not as data" if distinct else "kept as data, since a number repeats"
        )
        reading.guesses.append(
            f"the column {quoted(table.titles[column])} was {taken}. "
            "Pass layout='indexed' if it numbers the rows, or layout='dense' to keep it"
        )
        return _without_row_numbers(table) if distinct else values
    if len(values) == 1 and len(table.names) != values.size:
        return values.T
    if layout is None:
        first = values[:, 0]
        labels = is_whole(first) and (np.diff(first.real, prepend=-1) > 0).all() and not is_whole(values)
        _doubt_dense(
            table,
            reading,
            numbered=len(values) >= _FEW_ROWS and bool(labels or counts_upwards(np.sort(first))),
        )
    return values


def _doubt_dense(table: TextTable, reading: Reading, *, numbered: bool) -> None:
    """Warn of a table that is taken as it stands, although its first columns look like indices."""
    values = table.values
    height, width = values.shape
    pairs = values[:, :2]
    # A constant first column is the intercept of a fit.
    paired = is_whole(pairs) and pairs.real.min() >= 0 and (pairs[:, 0] != pairs[0, 0]).any()
    triplets = width == 3 and paired and (height > _FEW_ROWS or not is_whole(values))
    if any(map(str.isalpha, "".join(table.labels))) and is_whole(values[:, 0]) and not is_whole(values):
        other = "its first column of numbers holds labels too, empty that column's header cell"
    elif numbered and width > 1 and not triplets:
        other = "a column numbers the rows, pass layout='indexed'"
    elif triplets:
        other = "it lists the row, column and value of each entry, pass layout='triplets'"
    elif width == 2 and height > _FEW_ROWS and _are_compact_indices(pairs):
        other = "it lists the edges of a graph, add a column of weights and pass layout='triplets'"
    elif width == 4 and height > width and paired and not is_whole(values) and _are_compact_indices(pairs):
        other = "it lists row, column, real part and imaginary part, save it as Matrix Market"
    elif could_be_abaqus(values) and not is_whole(values):
        other = "it lists node, dof, node, dof and value as Abaqus does, pass layout='triplets'"
    elif width in (4, 6) and is_abaqus(np.pad(values[:, :4], ((0, 0), (0, 1)))):
        other = "it lists Abaqus's node, dof, node and dof, give each line one value"
    else:
        return
    reading.guesses.append(
        f"the table was taken as a dense {height} x {width} array. If {other}; if not, layout='dense'"
    )


def _are_compact_indices(pairs: np.ndarray) -> bool:
    """A constant column is the intercept of a fit, and a huge index would leave most of the matrix empty."""
    if not is_whole(pairs) or pairs.real.min() < 0:
        return False
    return bool((pairs != pairs[0]).any(axis=0).all() and pairs.real.max() <= 10 * len(pairs))


def _named_triplet_order(table: TextTable) -> list[int] | None:
    """Where the header puts the row, the column and then the rest, if it names both indices."""
    names, width = table.names, table.values.shape[1]
    rows, columns = ([k for k, name in enumerate(names) if name.lower() in known] for known in _INDEX_NAMES)
    if len(rows) != 1 or len(columns) != 1:
        return None
    if len(names) > width:  # without their values, triplets would pass for a dense table of indices
        raise FileFormatError(f"the column {quoted(names[width])} has no values", table.line_of(0))
    return rows + columns + [k for k in range(width) if k not in rows + columns]


def _row_numbers(table: TextTable) -> int | None:
    """The column that is named as one of row numbers."""
    named = (k for k, title in enumerate(table.titles) if _ROW_NUMBERS.fullmatch(title))
    return next((k for k in named if is_whole(table.values[:, k])), None)


def _without_row_numbers(table: TextTable) -> np.ndarray:
    """The other columns, in the order of the one so named, or else of the first."""
    column = _row_numbers(table) or 0
    numbers = table.values[:, column]
    if table.values.shape[1] < 2 or not is_whole(numbers):
        raise FileFormatError(
            "expected a column of whole row numbers, and values beside it. If all are values, "
            "pass layout='dense'",
            table.line_of(0),
        )
    order = np.argsort(numbers.real, kind="stable")
    if (twice := first_true(np.diff(numbers[order]) == 0)) is not None:
        raise FileFormatError(
            f"the row number {numbers[order[twice]].real:.0f} comes twice. Give each row one line or, "
            "if that column holds values, pass layout='dense'",
            table.line_of(int(order[twice + 1])),
        )
    return np.delete(table.values, column, axis=1)[order]


def _from_edges(table: TextTable, reading: Reading) -> sp.csr_array:
    if reading.layout is None:
        raise FileFormatError(
            "this is the edge list of a graph. For its adjacency matrix pass layout='triplets' with "
            "symmetry='symmetric', or with symmetry='general' if the edges have directions. "
            "scipy.sparse.csgraph.laplacian makes the Laplacian from that",
            table.line_of(0),
        )
    values = table.values
    weighted = np.column_stack([values, np.ones(len(values))]) if values.shape[1] == 2 else values
    adjacency = _from_triplets(weighted, table, reading, square=True)
    # Edges that all go one way are doubted later, as any lone triangle is.
    both_ways = sp.tril(adjacency, -1).nnz and sp.triu(adjacency, 1).nnz
    if reading.symmetry is None and both_ways and (adjacency != adjacency.T).nnz:
        reading.guesses.append(
            "each edge was taken in one direction only. If the graph is undirected, pass "
            "symmetry='symmetric'; if not, symmetry='general'"
        )
    return adjacency


def _from_triplets(
    values: np.ndarray, table: TextTable, reading: Reading, square: bool = False
) -> sp.csr_array:
    line_of = table.line_of
    if values.shape[1] != 3:
        raise FileFormatError(
            f"triplets have three columns, not {values.shape[1]}. "
            "If the table is the matrix itself, pass layout='dense'",
            line_of(0),
        )
    indices = values[:, :2]
    if indices.imag.any():
        raise FileFormatError("an index is complex", line_of(int(indices.imag.any(axis=1).argmax())))
    could_be_sizes = (
        values[0, 2] == len(indices) - 1 > 1 and (indices.real[0] >= indices.real.max(axis=0)).all()
    )
    if could_be_sizes and reading.header is None:
        raise FileFormatError(
            "this line looks like the sizes of the matrix, not an entry. If it is, put the line "
            "'%%MatrixMarket matrix coordinate real general' above it; if not, pass header=False",
            line_of(0),
        )
    one_based = indices.real + (indices.real.min() == 0)
    height, width = (int(np.clip(largest, 1, 1e18)) for largest in one_based.max(axis=0))
    if square or reading.symmetry not in (None, "general"):
        height = width = max(height, width)
    require_sparse_memory((height, width), len(indices))
    if (least := int(one_based.min())) > 1:
        reading.guesses.append(
            f"the indices were taken to count from 1, but the least is {least}, so the {height} x {width} "
            "matrix begins with empty rows. If they are node numbers, renumber them from 1; if not, add an "
            "entry 0 in row 1, column 1"
        )
    return from_triplets((height, width), one_based, values[:, 2], "general", line_of)
