"""Fixtures for the tests of life inside a host program."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import proxinv_sparse as px


@pytest.fixture
def python(tmp_path):
    """Runs a script in a new process, in `tmp_path`, and gives the words that it prints."""

    def run(script, stderr=subprocess.PIPE, **environment):
        folders = [Path(px.__file__).parents[1], Path(__file__).parents[1]]
        ran = subprocess.run(
            [sys.executable, "-c", textwrap.dedent(script)],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))} | environment,
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
            timeout=600,  # only ends a test that would otherwise hang
        )
        assert ran.returncode == 0 and not ran.stderr, ran.stderr
        return ran.stdout.split()

    return run


@pytest.fixture
def cache_folder(monkeypatch, tmp_path):
    """An empty cache for kernels that a test defines."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("proxinv_sparse._kernels.cache._writable_root", lambda: None)
    return tmp_path / "cache"
