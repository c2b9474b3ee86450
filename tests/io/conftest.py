"""Fixtures for the tests of file formats."""

from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from proxinv_sparse._io import matrix_market, rows
from proxinv_sparse._io.errors import FileFormatError
from proxinv_sparse._io.read import read_matrix


@pytest.fixture
def saved(tmp_path):
    """Put text or bytes in a file whose name says nothing of its format."""

    def save(content: str | bytes) -> Path:
        path = tmp_path / "input"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def refused(saved):
    """Assert that content is refused with a message that names file, line and cause."""

    def check(content, cause, line=None, read=read_matrix, **options):
        path = saved(content)
        with pytest.raises(FileFormatError, match=cause) as caught:
            read(path, **options)
        assert str(caught.value).startswith(f"{path}: " if line is None else f"{path}, line {line}: ")

    return check


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=16 * 2**20))


@pytest.fixture(params=["ordinary path", "fast path"])
def either_path(request, monkeypatch):
    """Send even tiny Matrix Market files down each route, and across chunk boundaries."""
    monkeypatch.setattr(rows, "_CHUNK_BYTES", 40)
    if request.param == "fast path":
        monkeypatch.setattr(matrix_market, "FAST_PATH_BYTES", 0)
