"""The Stokes and Maxwell examples, against gauged systems that SuperLU can solve."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.image import imread
from models import relative_error
from scipy.sparse.linalg import spsolve

EXAMPLES = Path(__file__).resolve().parents[2] / "docs" / "examples"


@pytest.fixture
def run(monkeypatch, tmp_path):
    def variables(name):
        monkeypatch.setattr(sys, "argv", [name, str(tmp_path / "picture.png")])
        found = runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        assert imread(tmp_path / "picture.png")[..., 0].std() > 0.1
        return found

    return variables


def gauged(M, d, null):
    """Multipliers keep x off the null space, and take up the part of d that lies in it."""
    border = abs(M).max() * sp.csr_array(null)
    K = sp.block_array([[M, border], [border.T, None]], format="csc")
    return spsolve(K, np.append(d, np.zeros(null.shape[1])))[: d.size]


def test_stokes(run):
    found = run("stokes.py")
    level = 1.0 * (found["free"] >= found["velocity"].N)[:, None]
    assert relative_error(found["result"].x, gauged(found["M"], found["d"], level)) < 1e-8


def test_maxwell(run):
    found = run("maxwell.py")
    answer = gauged(found["M"], found["d"], found["gradient"])
    for result in found["plain"], found["helped"]:
        assert relative_error(result.x, answer) < 1e-8 and result.imbalance > 0.01
    axial, iron = found["flux_density"][2], found["iron"][:, 0]
    assert axial[iron].mean() > 10 * abs(axial[~iron]).mean()
