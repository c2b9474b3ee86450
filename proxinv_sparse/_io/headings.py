"""Which rows of a table are titles or headers, and which columns are labels."""

import re
from itertools import takewhile

import numpy as np

from .assembly import counts_upwards, is_whole
from .errors import FileFormatError
from .reading import Reading
from .rows import Row
from .triangles import has_definite_pairs

# A cell that is meant as data, readable or not. A row that holds one is never dropped as a row of names.
_DATUM = re.compile(
    r"[(+\-$€£ ]*[.,]?\d.*|[+-]?(nan|inf|infinity)|na|n/a|null|none|true|false|#(n/a|\S+[!?]|#+)", re.I
)
_PHRASE = re.compile(r"[^\W\d]{3}\s+[^\W\d]{3}")
_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?")
_WHOLE = re.compile(r"[+-]?\d+")


def find_numbers(top: list[Row], lines: dict[int, str], reading: Reading) -> tuple[list[Row], list[str], int]:
    """The rows from the first of numbers on, the names of the values, and the width of the margin."""
    rows = [cells for _, cells in top]
    labels = _count_labels(rows) if rows else 0
    for k in range(2, len(rows) - 1):
        if _names_the_labels(rows[k], rows[k - 2 : k], labels):
            return top[k + 1 :], rows[k - 1][len(rows[k]) :], len(rows[k])
    first = _count_headings(rows, labels)
    if first == len(rows):
        raise FileFormatError(
            "found no numbers. Expected Matrix Market, Harwell-Boeing, .npy, .npz, .mat or delimited text",
            top[0][0] if top else 1,
        )
    if labels and 0 < first < len(rows) - 1 and _could_be_second_level(rows[first - 1 : first + 2], labels):
        if reading.header is None:
            raise FileFormatError(
                "these whole numbers below repeated names could be a second level of column labels. "
                "Pass header=True if they are, or header=False if they are data",
                top[first][0],
            )
        first += reading.header
    elif first + 1 < len(rows) and _is_header(rows[first], rows[:first], rows[first + 1], reading):
        first += 1
    elif first and not reading.header:
        _doubt_asterisks(top[first - 1], top[first], lines, reading)
    names, width = rows[first - 1] if first else [], len(rows[first])
    # R's write.table gives the labels no header cell, and puts them in quotes even if they are numbers.
    label = '"[^"]*"' if labels else r'"\d+"'
    are_quoted = (re.fullmatch(f'{label}[^"]+', lines[line]) for line, _ in top[first:])
    if len(names) == width - 1 and all(names) and all(are_quoted):
        names = ["", *names]
    names = names if len(names) >= width else []
    corner = _count_empty(names) if len(names) == width else 0
    if len(names) == width > 2 and first > 1 and names[1:2] == rows[first - 2][1:2] == [""]:
        corner = 1 + _count_empty(names[1:])  # each level of column labels begins with its own name
    margin = max(labels, corner, min(map(_count_empty, rows[first:])))
    beside_words = zip(names, rows[first][:labels], strict=False)
    if reading.layout is None and any(name and _WHOLE.fullmatch(cell) for name, cell in beside_words):
        reading.guesses.append(
            f"the first {labels} columns were taken as labels, though one holds numbers. If they are data, "
            "put them after the words; if not, pass layout='dense'"
        )
    return top[first:], names[margin:], margin


def _count_empty(cells: list[str]) -> int:
    return next(k for k, cell in enumerate(cells) if cell)


def _is_datum(cell: str) -> bool:
    return bool(_DATUM.fullmatch(cell) and not _PHRASE.search(cell))


def _is_word(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell)) or (any(map(str.isalpha, cell)) and not _is_datum(cell))


def _count_labels(rows: list[list[str]]) -> int:
    """The columns up to the last that holds mostly words. A stray word among numbers is damage."""
    alike = [cells for cells in rows if len(cells) == len(rows[-1]) and _is_datum(cells[-1])]
    count = 0
    for k, cell in enumerate(alike[-1][:-1] if alike else []):
        if _is_word(cell) and sum(_is_word(cells[k]) for cells in alike) > max(1, len(alike) / 2):
            count = k + 1
        elif "." in cell or "," in cell:  # a fraction is no label
            break
    return count


def _names_the_labels(cells: list[str], above: list[list[str]], labels: int) -> bool:
    """Below several levels of column labels, a data frame names those of the rows on a line of their own."""
    count = len(cells)
    if not (count < len(above[0]) == len(above[1]) and all(map(_is_word, cells))):
        return False
    if count == 1:
        return labels == 1 and _is_heading(above[1][1:], len(above[1]) - 1)
    return not any(above[0][1:count] + above[1][1:count])


def _could_be_second_level(three_rows: list[list[str]], labels: int) -> bool:
    """Such as the years under each region. Its first cell names the level, so the corner is not empty."""
    names, cells, below = three_rows
    repeat = all(len(set(row[labels:])) < len(row[labels:]) for row in (names, cells))
    whole = [all(map(_WHOLE.fullmatch, row[labels:])) for row in (cells, below)]
    return bool(names[0]) and repeat and whole == [True, False]


def _count_headings(rows: list[list[str]], labels: int) -> int:
    width = len(rows[-1]) if rows else 0
    if not labels:
        return len(list(takewhile(lambda cells: _is_heading(cells, width), rows)))

    def is_header(cells: list[str]) -> bool:
        return len(cells) == width and (not cells[labels - 1] or _is_heading(cells[labels:], width - labels))

    # A labelled row that lacks a value looks like a title, so titles are believed only above a header.
    titles = next(k for k, cells in enumerate(rows) if len(cells) == width)
    if headers := len(list(takewhile(is_header, rows[titles:]))):
        return titles + headers
    return next(k for k, cells in enumerate(rows) if any(map(_is_datum, cells[1:])))


def _is_heading(cells: list[str], width: int) -> bool:
    data = list(filter(_is_datum, cells))
    if not data:
        return not set(cells) <= {"-", "?"}  # a row of missing values
    if len(data) == width and any("." in cell or "," in cell for cell in data):
        return False  # a whole row with a remark beside it
    # A title split at blanks may hold numbers, but it is mostly words, or begins with one and is no row.
    words = [cell[:1].isalpha() and not _is_datum(cell) for cell in cells]
    return sum(words) > len(data) or (words[0] and len(cells) != width)


def _is_header(cells: list[str], above: list[list[str]], below: list[str], reading: Reading) -> bool:
    """Whether the first row of numbers is said to be a header, or is a data frame's ,0,1,2."""
    if reading.header is not None:
        return reading.header and not (above and len(above[-1]) == len(cells))
    corner = _count_empty(cells)
    return bool(corner and below[0]) and cells[corner:] == [str(k) for k in range(len(cells) - corner)]


def _doubt_asterisks(heading: Row, first: Row, lines: dict[int, str], reading: Reading) -> None:
    """Those that only rule off a title have neither the fields nor the length of a row."""
    line, cells = heading
    if set("".join(cells)) != {"*"}:
        return
    advice = "Fortran writes asterisks for numbers too wide for their fields. If it is a title, delete it"
    if len(cells) == len(first[1]) > 1:
        raise FileFormatError(f"this row has no numbers. {advice}", line)
    if len(lines[line].rstrip()) == len(lines[first[0]].rstrip()):
        reading.guesses.append(f"line {line} was dropped as a title. {advice}")


def is_numbered_header(top: list[Row], names: list[str], values: np.ndarray, reading: Reading) -> bool:
    """A guess, with a warning, where the first row of `values` could name the columns or count the rows."""
    (height, width), rest = values.shape, values[1:]
    if reading.header is not None or reading.layout == "dense" or height < 2 or not is_whole(values[0]):
        return False
    line, labels, cells = top[0][0], top[0][1][:-width], top[0][1][-width:]
    below = [cell for _, row in top[1:] for cell in row[-width:]]
    fractions, counting = not any(map(_WHOLE.fullmatch, below)), cells == [str(k) for k in range(width)]
    looks = "counts upwards like the header of a data frame"
    if any(labels) and not names:
        looks, taken = (
            "could be a header",
            fractions and (counting or counts_upwards(values[0] - values[0, 0])),
        )
    elif cells == [str(height - 1)] and height > 2 and fractions and reading.layout is None:
        looks = "could be the count at the top of a hypre vector"
        taken = all(re.fullmatch(r"-?\d\.\d+e[+-]\d+", cell) for cell in below)
    elif labels or not counts_upwards(values[0]):
        return False
    elif reading.layout is None and width > 2 and np.array_equal(rest, rest.T):
        # A table of small whole numbers, such as i + j, may be symmetric by chance.
        taken = fractions or not is_whole(rest) or not rest.diagonal().any() or has_definite_pairs(rest)
    elif counting and (fractions or (height != width and not (reading.layout and is_whole(rest)))):
        taken = fractions and not height == width == 2
    else:
        return False
    reading.guesses.append(
        f"line {line} {looks}, and was {'dropped' if taken else 'kept as data'}. "
        "Pass header=True to drop it, or header=False to keep it"
    )
    return taken
