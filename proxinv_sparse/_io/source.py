"""From a path to plain bytes: compression, text encodings and line endings."""

import bz2
import codecs
import gzip
import io
import re
from collections.abc import Iterator
from pathlib import Path

from .errors import FileFormatError, blaming_damage
from .limits import ExpansionBudget, require_memory

_BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")
_MOST_COMPRESSION_LAYERS = 3

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_TYPOGRAPHIC_SPACES = "\u00a0\u2009\u202f"
_THOUSANDS_SPACE = re.compile(rf"[{_TYPOGRAPHIC_SPACES}](?<=\d.)(?=\d{{3}}(?!\d))")
_PLAIN_FORMS = {"\ufeff": "", "\u2212": "-"} | dict.fromkeys(_TYPOGRAPHIC_SPACES, " ")


def load(path: Path, max_bytes: int | None) -> tuple[bytes, ExpansionBudget]:
    """The file's content with gzip and bzip2 undone, and what remains of its leave to expand."""
    require_memory(2 * path.stat().st_size, "reading the file")
    data = path.read_bytes()
    budget = ExpansionBudget(len(data), max_bytes)
    for _ in range(_MOST_COMPRESSION_LAYERS):
        if data.startswith(b"\x1f\x8b"):
            data = _expand(gzip.GzipFile(fileobj=io.BytesIO(data)), "gzip data", budget)
        elif _BZIP2.match(data):
            data = _expand(bz2.BZ2File(io.BytesIO(data)), "bzip2 data", budget)
    return data, budget


def _expand(stream: io.BufferedIOBase, what: str, budget: ExpansionBudget) -> bytes:
    expanded = io.BytesIO()
    with blaming_damage(what), stream:
        while piece := stream.read(2**22):
            budget.spend(len(piece))
            expanded.write(piece)
    return expanded.getvalue()


def plain_text(data: bytes) -> bytes:
    """The same text in UTF-8, with no byte-order mark and a line feed ending every line."""
    if encoding := _wide_encoding(data):
        with blaming_damage(f"{encoding.upper()} text"):
            data = data.decode(encoding).encode()
    if not data.isascii():
        data = _without_typography(data)
    if b"\r" in data:
        # Two carriage returns come from writing CRLF through a Windows text stream.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    if (position := data.find(b"\0")) >= 0:
        raise FileFormatError(
            "found binary data, but this is not a NumPy, MATLAB or PETSc file. If it is not damaged, "
            "save it as Matrix Market, .npz, .npy, .mat or delimited text",
            line_at(data, position),
        )
    return data if data.endswith(b"\n") else data + b"\n"


def _wide_encoding(data: bytes) -> str | None:
    for marks, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(marks):
            return encoding
    # With no mark, UTF-16 shows as a zero in nearly every other byte.
    even, odd = data[0:4096:2], data[1:4096:2]
    for low, high, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if high.count(0) > 0.6 * len(high) and low.count(0) < 0.1 * len(low):
            return encoding
    return None


def _without_typography(data: bytes) -> bytes:
    try:
        text = data.decode()
    except UnicodeDecodeError:
        # Numbers are ASCII in every legacy code page, so a wrong guess garbles only comments.
        text = data.decode("latin-1")
    if any(space in text for space in _TYPOGRAPHIC_SPACES):
        # As a plain space this would split one number in two.
        text = _THOUSANDS_SPACE.sub("'", text)
    for typographic, plain in _PLAIN_FORMS.items():
        text = text.replace(typographic, plain)
    return text.encode()


def line_at(text: bytes, position: int) -> int:
    return text.count(b"\n", 0, position) + 1


def lines_from(text: bytes, start: int) -> Iterator[tuple[int, bytes]]:
    """Each line of plain text from offset `start` on, with the offset at which it begins."""
    while start < len(text):
        end = text.index(b"\n", start) + 1
        yield start, text[start:end]
        start = end
