"""The picture of the convergence history."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import proxinv_sparse as px
from proxinv_sparse._cli.plot import history_figure

pytest.importorskip("matplotlib")
pytestmark = pytest.mark.filterwarnings("error")


def test_both_levels_of_iteration_are_drawn(system):
    result = px.lstsq(*system, inner="cg", mu=10.0)
    figure = history_figure(sp.csr_array(system[0]), system[1], result, 1e-8)
    lines = {line.get_label(): line.get_xydata() for axes in figure.axes for line in axes.lines}
    inner, outer = lines["residual of the step's system"], lines["error estimate after a step"]
    assert np.isfinite(inner[:, 1]).sum() > len(outer) == result.outer_iterations > 1
    assert np.nanmax(inner[:, 0]) == outer[-1, 0] == result.inner_iterations
    traced = [residual for step in result.history for _, residual in ((0, 1), *step.inner_trace)]
    assert_array_equal(inner[np.isfinite(inner[:, 1]), 1], traced)
    assert outer[-1, 1] == result.error_estimate
    assert_array_equal(lines["step norm"][:, 1], [step.step_norm for step in result.history])


def test_one_step_shows_the_matrix_and_the_answer_with_its_spikes():
    diagonal, d = np.full(9000, 2.0), np.ones(9000)
    diagonal[4321], d[77] = 1e-2, -30
    M = sp.diags_array(diagonal).tocsr()
    result = px.lstsq(M, d, inner="direct")
    figure = history_figure(M, d, replace(result, history=result.history[-1:]), 1e-8)
    (x,) = (line.get_ydata() for axes in figure.axes for line in axes.lines if line.get_label() == "x")
    assert x.size < 3000
    assert_allclose([x.min(), x.max()], [-15, 100])
    (cells,) = (image.get_array().filled(0) for axes in figure.axes for image in axes.images)
    assert_array_equal(cells, 2 * np.eye(len(cells)))


@pytest.mark.parametrize(
    ("line", "status", "name", "signature"),
    [
        ("M.npy d.npy --inner direct", 0, "a.PNG", b"\x89PNG"),
        ("complex.npy M.npy", 0, "a.png", b"\x89PNG"),
        ("zero.npy d.npy", 0, "a.png", b"\x89PNG"),
        ("M.npy zero.npy", 0, "a.svg", b"<?xml"),
        ("M.npy d.npy --inner cg --maxiter 2", 1, "a.pdf", b"%PDF"),
    ],
)
def test_any_history_can_be_drawn(proxinv, system, line, status, name, signature):
    np.save("zero.npy", np.zeros(30))
    np.save("complex.npy", 1j * system[0])
    assert proxinv(f"solve {line} --plot {name}", status=status).rows["plot"] == name
    assert Path(name).read_bytes().startswith(signature)
