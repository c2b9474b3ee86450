"""The gallery's answers judge the solver, so they are checked here by other means."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
from fem_problems import PROBLEMS
from numpy.linalg import norm

NONSINGULAR = ["helmholtz", "penalty_rows", "weak_spring"]


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name not in NONSINGULAR])
def test_singular_answers_agree_with_pivoted_qr_and_loads_are_unbalanced(name):
    problem = PROBLEMS[name]()
    x, _, rank, _ = scipy.linalg.lstsq(problem.matrix.toarray(), problem.load, 1e-12, lapack_driver="gelsy")
    assert len(x) - rank == problem.nullity
    assert norm(x - problem.answer) <= 1e-7 * norm(x)  # QR loses digits on the coefficient jumps
    assert norm(problem.load - problem.matrix @ x) > 0.01 * norm(problem.load)


def test_the_complex_answer_agrees_with_a_dense_solve():
    problem = PROBLEMS["helmholtz"]()
    x = np.linalg.solve(problem.matrix.toarray(), problem.load)
    assert norm(x - problem.answer) <= 1e-12 * norm(x)


@pytest.mark.parametrize("name", ["penalty_rows", "weak_spring"])
def test_a_residual_in_rational_arithmetic_asks_for_no_correction(name):
    problem = PROBLEMS[name]()
    entries, residual = problem.matrix.tocoo(), list(map(Fraction, problem.load))
    for row, column, value in zip(*entries.coords, entries.data, strict=True):
        residual[row] -= Fraction(value) * Fraction(problem.answer[column])
    diagonal = problem.matrix.diagonal()
    step = np.linalg.solve(problem.matrix.toarray() / diagonal[:, None], np.array(residual, float) / diagonal)
    assert norm(step) <= 2e-15 * norm(problem.answer)
