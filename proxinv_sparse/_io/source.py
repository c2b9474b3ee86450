"""From a path to plain bytes: compression, text encodings and line endings."""

import bz2
import gzip
import io
import json
import re
from pathlib import Path

from .errors import FileFormatError, blaming_damage
from .limits import ExpansionBudget, require_memory

_BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")
_MOST_COMPRESSION_LAYERS = 3

# Bytes that are not Unicode come as surrogates, such as the no-break space and the pound sign of Windows.
_TYPOGRAPHIC_SPACES, _POUND = "\u00a0\u2009\u202f\udca0", "\udca3"
_THOUSANDS_SPACE = re.compile(rf"[{_TYPOGRAPHIC_SPACES}](?<=\d.)(?=\d{{3}}(?!\d))")
_PLAIN_FORMS = {"\ufeff": "", "\u2212": "-", _POUND: "£"} | dict.fromkeys(_TYPOGRAPHIC_SPACES, " ")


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
    # JSON's rule suits numbers, which are ASCII in every code page and too few to guess a language from.
    encoding = json.detect_encoding(data)
    if encoding != "utf-8" or not data.isascii():  # which spares most large files two copies
        with blaming_damage(f"{encoding.upper()} text"):
            data = _without_typography(data.decode(encoding, "surrogateescape")).encode()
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


def _without_typography(text: str) -> str:
    text = _THOUSANDS_SPACE.sub("'", text)  # as a plain space this would split one number in two
    for typographic, plain in _PLAIN_FORMS.items():
        text = text.replace(typographic, plain)
    return re.sub("[\udc80-\udcff]", "x", text)  # only names and remarks hold the rest, so any letter will do


def line_at(text: bytes, position: int) -> int:
    return text.count(b"\n", 0, position) + 1
