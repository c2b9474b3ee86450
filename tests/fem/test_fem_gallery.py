"""Assembled problems with unbalanced loads, solved with no hints."""

import numpy as np
import pytest
from builders import assert_solved
from fem_problems import PROBLEMS
from numpy.linalg import norm

import proxinv_sparse as px


@pytest.mark.parametrize("name", PROBLEMS)
def test_default_settings_and_multigrid(name):
    problem = PROBLEMS[name]()
    for options in [{}, {"inner": "amg"}] if problem.amg else [{}]:
        result = px.lstsq(problem.matrix, problem.load, **options)
        assert_solved(result, problem.answer, problem.rtol)
        assert result.inner == "amg" or not options
        assert result.nullity == problem.nullity
        assert (result.imbalance > 0.01) == (problem.nullity > 0)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_null_space_is_found(name):
    problem = PROBLEMS[name]()
    basis = px.pinv(problem.matrix).null_space()
    assert basis.shape == (problem.matrix.shape[1], problem.nullity)
    assert norm(basis.conj().T @ basis - np.eye(problem.nullity)) <= 1e-12
    assert norm(problem.matrix @ basis) <= 1e-12 * abs(problem.matrix).max()
    assert norm(basis.conj().T @ problem.answer) <= 1e-8 * norm(problem.answer)
