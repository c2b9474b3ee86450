"""The fast path for large Matrix Market files.

SciPy's reader is quick, but it reads only the start of a value such as 1.5D+03 or 1,5, and some line endings
crash it. So it is given nothing but a header of our own and entries that an automaton has accepted.
"""

import io
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.io

_DIGITS, _BLANKS = b"0123456789", b" \t"
_LONGEST_LINE = 4096


# Zero-based indices, one array for each index field, and values.
Entries = tuple[list[np.ndarray], np.ndarray]


def read_clean_entries(
    body: np.ndarray, shape: tuple[int, int], count: int, index_fields: int, value_fields: int
) -> Entries | None:
    """The entries in the bytes that follow a header, or None if anything at all is irregular."""
    body = body[: _end_of_last_entry(body)]
    if _count_clean_lines(body, index_fields, value_fields) != count:
        return None
    field = ("pattern", "real", "complex")[value_fields]
    if index_fields:
        header = f"%%MatrixMarket matrix coordinate {field} general\n{shape[0]} {shape[1]} {count}\n"
    else:
        header = f"%%MatrixMarket matrix array {field} general\n{count} 1\n"
    stream = io.BufferedReader(_Joined(header.encode(), body.data), 2**18)
    try:
        # Given `seek` too, SciPy calls it from a destructor, where an exception aborts the process.
        parsed = scipy.io.mmread(SimpleNamespace(read=stream.read), spmatrix=False)
    except (ValueError, OverflowError):
        return None
    indices, values = (list(parsed.coords), parsed.data) if index_fields else ([], parsed.ravel())
    return (indices, values) if np.isfinite(values).all() else None


def _end_of_line(body: np.ndarray, position: int) -> int:
    """The offset after the next line feed. With none near, any offset will do: the automaton rejects it."""
    return position + body[position : position + _LONGEST_LINE].tobytes().find(b"\n") + 1


def _end_of_last_entry(body: np.ndarray) -> int:
    tail = body[-_LONGEST_LINE:].tobytes()
    return _end_of_line(body, body.size - len(tail) + len(tail.rstrip()))


def _count_clean_lines(body: np.ndarray, index_fields: int, value_fields: int) -> int:
    from .._kernels.automaton import count_accepted_lines  # importing Numba costs more than a small file

    inner_cuts = sorted(_end_of_line(body, body.size * k // 4) for k in (1, 2, 3))
    body.flags.writeable = False  # as bytes are, so that one compiled version serves both
    transitions = _line_automaton(index_fields, value_fields)
    return count_accepted_lines(transitions, body, np.array([0, *inner_cuts, body.size]))


def _line_automaton(index_fields: int, value_fields: int) -> np.ndarray:
    """Transitions that return to state 0 at the end of each line of plain indices and plain decimals."""
    line_start, rejected = 0, 1
    table = [np.full(256, rejected), np.full(256, rejected)]

    def new_state() -> int:
        table.append(np.full(256, rejected))
        return len(table) - 1

    def link(sources: list[int], characters: bytes, target: int) -> None:
        for source in sources:
            table[source][list(characters)] = target

    indent = new_state()
    before_field = [line_start, indent]
    link(before_field, _BLANKS, indent)
    for field in range(index_fields + value_fields):
        whole = new_state()
        link([*before_field, whole], _DIGITS, whole)
        complete = [whole]
        if field >= index_fields:
            minus, bare_point, fraction, letter, exponent_sign, exponent = (new_state() for _ in range(6))
            link(before_field, b"-", minus)
            link([minus], _DIGITS, whole)
            link([*before_field, minus], b".", bare_point)
            link([whole], b".", fraction)
            link([bare_point, fraction], _DIGITS, fraction)
            link([whole, fraction], b"eE", letter)
            link([letter], b"+-", exponent_sign)
            link([letter, exponent_sign, exponent], _DIGITS, exponent)
            complete += [fraction, exponent]
        gap = new_state()
        link([*complete, gap], _BLANKS, gap)
        before_field = [gap]
    link([*complete, gap], b"\n", line_start)
    return (256 * np.concatenate(table)).astype(np.uint16)


class _Joined(io.RawIOBase):
    """Two buffers read as one stream, without a copy of the whole."""

    def __init__(self, head: bytes, body: memoryview) -> None:
        self._current, self._next = memoryview(head), body

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._current:
            self._current, self._next = self._next, self._current
        size = min(len(buffer), len(self._current))
        buffer[:size] = self._current[:size]
        self._current = self._current[size:]
        return size
