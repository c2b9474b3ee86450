"""The benchmarks' manufactured answers, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

from benchmarks.estimates import uncertainty
from benchmarks.kinds import KINDS

REGULAR = {"Convection", "Helmholtz", "Plate"}


def block_scales(M):
    """One scale for each block of a saddle point. Its null spaces lie in one block, so pinv commutes."""
    scales = np.ones(M.shape[0]), np.ones(M.shape[1])
    if M.shape[0] != M.shape[1] or M.diagonal().all():
        return scales
    dual = M.diagonal() == 0
    first = abs(M.diagonal()).max() ** -0.5
    return (np.where(dual, 1 / (first * abs(M[dual]).max()), first),) * 2


@pytest.mark.parametrize("name", KINDS)
def test_the_answer_is_the_least_norm_fit(name):
    case = KINDS[name](700)
    M = case.M.toarray()
    rows, columns = block_scales(M)
    y, _, rank, _ = scipy.linalg.lstsq(rows[:, None] * M * columns, rows * case.d, cond=1e-12)
    assert case.error(columns * y) < 1e-9
    assert np.linalg.norm(y - case.answer / columns) < 1e-9 * np.linalg.norm(y)
    assert M.shape[1] - rank == (0 if name in REGULAR else case.null.columns.shape[1])
    misfit = np.linalg.norm(rows * (case.d - M @ case.answer)) / np.linalg.norm(rows * case.d)
    assert misfit < 1e-10 if name in REGULAR else misfit > 1e-4


@pytest.mark.parametrize("name", KINDS)
def test_the_size_is_near_the_one_asked_for(name):
    assert KINDS[name](10_000).M.shape[1] == pytest.approx(10_000, rel=0.25)


@pytest.mark.parametrize("name", KINDS)
def test_uncertainty_is_the_shift_that_a_change_in_the_data_makes(name):
    case = KINDS[name](700)
    assert uncertainty(case) < 1e-11
    change = 1e-7 * case.least_norm(case.answer * np.random.default_rng(0).normal(size=case.answer.size))
    moved = replace(case, d=case.d + case.M @ change)
    assert uncertainty(moved) == pytest.approx(case.error(case.answer + change), rel=0.1)
