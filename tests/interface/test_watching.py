"""Following a solve, and the options of calls that return columns."""

import numpy as np
import pytest
from builders import INNERS, dense_pinv, neumann, normal
from matplotlib.figure import Figure

import proxinv_sparse as px

K, LOAD = neumann(16, 16, seed=0), normal(0, 256)


@pytest.mark.parametrize("inner", INNERS)
def test_the_monitor_sees_every_iteration_and_changes_nothing(inner):
    seen = []
    result = px.lstsq(K, LOAD, inner=inner, monitor=lambda *told: seen.append(told))
    counts, phases, residuals = zip(*seen, strict=True)
    assert counts == tuple(range(1, len(seen) + 1)) and np.isfinite(residuals).all()
    assert phases.count("solve") >= result.inner_iterations and (
        "probe" in phases or result.inner == "direct"
    )
    assert np.array_equal(result.x, px.lstsq(K, LOAD, inner=inner).x)


def test_the_monitor_may_end_the_solve():
    def impatient(count, phase, residual):
        raise KeyError(count)

    with pytest.raises(KeyError):
        px.lstsq(K, LOAD, inner="cg", monitor=impatient)


def test_the_bar_shows_the_residual_until_a_bound_is_worth_showing(monkeypatch):
    shown = []
    monkeypatch.setattr("tqdm.tqdm.set_postfix_str", lambda bar, words, refresh: shown.append(words))
    px.lstsq(K, LOAD, inner="cg", progress=True)
    assert any(words.startswith("probe") and "residual" in words for words in shown)
    bounds = [float(words.rpartition(" ")[2]) for words in shown if "error under" in words]
    assert bounds and max(bounds) <= 1


def test_a_result_plots_its_iterations():
    result, axes = px.lstsq(K, LOAD, inner="cg"), Figure().subplots()
    assert result.plot(axes) is axes
    assert np.nanmax(axes.lines[0].get_xdata()) == result.inner_iterations


def test_calls_for_columns_take_the_options_of_a_solve():
    P, inverse = px.pinv(K, inner="cg", maxiter=1), dense_pinv(K)
    np.testing.assert_allclose(P.columns([3, 7], maxiter=None), inverse[:, [3, 7]], atol=1e-7)
    np.testing.assert_allclose(P.diagonal(maxiter=None), inverse.diagonal(), atol=1e-7)
    np.testing.assert_allclose(P.entries([1], [2, 9], maxiter=None), inverse[1, [2, 9]], atol=1e-7)
    with pytest.raises(px.ConvergenceError):
        P.columns([3])
    with pytest.raises(TypeError, match="shapes the set-up"):
        P.blocks(inner="amg")


def test_blocks_of_a_subset():
    picked, inverse = np.arange(255, 0, -3), dense_pinv(K)
    spans = []
    for span, block in px.pinv(K).blocks(picked, rtol=1e-10):
        np.testing.assert_allclose(block, inverse[:, picked[span]], atol=1e-9)
        spans.append(span)
    assert len(spans) > 1 and spans[-1].stop == picked.size
