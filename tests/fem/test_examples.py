import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from models import relative_error

import proxinv_sparse as px

EXAMPLES = Path(__file__).resolve().parents[2] / "docs" / "examples"


@pytest.fixture
def run(monkeypatch):
    def variables(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(EXAMPLES / name), run_name="__main__")

    return variables


def test_neumann_in_scikit_fem(run):
    orders = run("neumann_skfem.py")["orders"]
    assert orders[1] == pytest.approx(2, abs=0.1) and orders[2] == pytest.approx(3, abs=0.1)


def test_no_flux_in_fipy(run):
    found = run("no_flux_fipy.py")
    phi, volumes = found["phi"].value, found["mesh"].cellVolumes
    assert abs(phi - found["exact"]).max() < 2e-3 and abs(phi @ volumes) < 1e-14
    share = np.linalg.norm(volumes) / np.linalg.norm(volumes * found["source"].value)
    assert found["solver"].result.imbalance == pytest.approx(share, rel=1e-3)


def test_no_flux_in_ngsolve(run):
    found = run("no_flux_ngsolve.py")
    assert found["error"] < 1e-5 and abs(found["integral"]) < 1e-14


def test_feti(run):
    found = run("feti.py")
    assert found["R"].shape[1] == 3 and relative_error(found["u"], found["undivided"]) < 1e-8


def test_high_order(run):
    found = run("high_order.py")
    assert max(found["errors"]) < 1e-7
    assert max(found["iterations"]) <= min(1.5 * found["iterations"][0], 35)


def test_deblurring(run, tmp_path):
    found = run("deblurring.py", tmp_path / "picture.png")
    result, error, blur, best = (found[name] for name in ("result", "error", "blur", "best"))
    assert result.status is px.Status.NOISE
    assert error(result.x) < 1.2 * error(best) < 0.8 * error(found["data"])
    gradient = blur.H @ (found["data"] - blur @ best.ravel())
    assert (
        relative_error(gradient, gradient @ best.ravel() / np.sum(best**2) * best.ravel()) < 1e-6
    )  # Tikhonov's
    assert imread(tmp_path / "picture.png")[..., 0].std() > 0.2


def test_unassembled_ngsolve(run):
    found = run("unassembled_ngsolve.py", 1)
    assert found["error"] < 0.05 and "entries found" in found["inverse"].result.method


def test_surface_from_slopes(run):
    found = run("surface_from_slopes.py", 80)
    assert found["error"] < 1e-8 and "entries found" in found["result"].method
