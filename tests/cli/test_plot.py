"""The picture of the convergence history."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import proxinv_sparse as px
from proxinv_sparse._cli.plot import history_figure

pytest.importorskip("matplotlib")
pytestmark = pytest.mark.filterwarnings("error")


def test_both_levels_of_iteration_are_drawn(system):
    result = px.lstsq(*system, inner="cg", mu=10.0)
    figure = history_figure(result, 1e-8)
    lines = {line.get_label(): line.get_xydata() for axes in figure.axes for line in axes.lines}
    inner, outer = lines["residual of the step's system"], lines["error estimate after a step"]
    assert np.isfinite(inner[:, 1]).sum() > len(outer) == result.outer_iterations > 1
    assert np.nanmax(inner[:, 0]) == outer[-1, 0] == result.inner_iterations
    traced = [residual for step in result.history for _, residual in step.inner_trace]
    assert_array_equal(inner[np.isfinite(inner[:, 1]), 1], traced)
    assert outer[-1, 1] == result.error_estimate
    assert_array_equal(lines["step norm"][:, 1], [step.step_norm for step in result.history])


@pytest.mark.parametrize(
    ("line", "status", "name", "signature"),
    [
        ("M.npy d.npy --inner direct", 0, "a.PNG", b"\x89PNG"),
        ("M.npy zero.npy", 0, "a.svg", b"<?xml"),
        ("M.npy d.npy --inner cg --maxiter 2", 1, "a.pdf", b"%PDF"),
    ],
)
def test_any_history_can_be_drawn(proxinv, system, line, status, name, signature):
    np.save("zero.npy", np.zeros(30))
    assert proxinv(f"solve {line} --plot {name}", status=status).rows["plot"] == name
    assert Path(name).read_bytes().startswith(signature)
