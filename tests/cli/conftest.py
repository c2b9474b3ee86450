"""Run the command in this process, from a folder that holds a copy of the samples."""

import json
import shutil
import signal
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from proxinv_sparse._cli import main

ROOT = Path(__file__).resolve().parents[2]


@dataclass
class Ran:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))

    @property
    def rows(self):
        return {name: text.strip() for name, text in (line.split("  ", 1) for line in self.out.splitlines())}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def proxinv(capfd):
    """Run a command line, split at blanks and followed by `more`, and check its exit status."""

    def run(line, *more, status=0):
        capfd.readouterr()
        ran = Ran(main([*line.split(), *map(str, more)]), *capfd.readouterr())
        assert ran.status == status, ran.err
        return ran

    return run


@pytest.fixture
def refused(proxinv):
    """Assert a short complaint that names the cause, with no output and no new file."""

    def check(line, cause):
        before = set(Path().iterdir())
        ran = proxinv(line, status=2)
        assert ran.out == "" and ran.err.startswith("proxinv: error: ") and ran.err.count("\n") <= 2
        assert cause in ran.err
        assert set(Path().iterdir()) == before

    return check


@pytest.fixture
def system():
    """A 30 x 20 matrix of rank 17 with inconsistent data, saved as M.npy and d.npy."""
    rng = np.random.default_rng(5)
    M, d = rng.standard_normal((30, 17)) @ rng.standard_normal((17, 20)), rng.standard_normal(30)
    np.save("M.npy", M)
    np.save("d.npy", d)
    return M, d


@pytest.fixture
def dense():
    """Read Matrix Market without our own reader."""

    def read(path):
        content = scipy.io.mmread(path)
        return content.toarray() if hasattr(content, "toarray") else content.squeeze()

    return read


@pytest.fixture
def error():
    """The relative error of the worst column."""
    return lambda x, exact: np.max(np.linalg.norm(x - exact, axis=0) / np.linalg.norm(exact, axis=0))


@pytest.fixture(autouse=True)
def ctrl_c_acts():
    """A shell starts background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
