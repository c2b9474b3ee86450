"""Covariates beside fixed effects, on enough rows for the dense columns to be eliminated."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from adjusted import error, normal

import proxinv_sparse as px

ROWS, LEVELS = 12_000, (150, 60, 8)


def panel(seed, field=float):
    """Covariates in their own units, the effects, and the first level of each row."""
    rng = np.random.default_rng(seed)
    codes = [rng.integers(count, size=ROWS) for count in LEVELS]
    effects = sp.hstack(
        [sp.eye_array(count, format="csr")[one] for count, one in zip(LEVELS, codes, strict=True)]
    )
    X = normal(rng, field, ROWS, 3) * [10, 2e4, 1e-3] + [40, 5e4, 0]
    return rng, X, effects, codes[0]


def exact_inverse(M):
    """By an SVD in even units. No null vector has the covariates, so the least norm stays."""
    units = np.ones(M.shape[1])
    units[:3] = np.linalg.norm(M[:, :3], axis=0) / 10
    return la.pinv(M / units, rtol=1e-11) / units[:, None]


@pytest.mark.parametrize("inner", ["auto", "cg"])
@pytest.mark.parametrize(
    ("field", "extra", "weighted"),
    [
        (float, "", False),
        (complex, "", False),
        (float, "treated", True),
        (float, "intercept", True),
        (float, "absorbed", False),
    ],
)
def test_coefficients_and_covariance(inner, field, extra, weighted):
    rng, X, effects, level = panel(0, field)
    more = {
        "": np.empty((ROWS, 0)),
        "treated": rng.random(ROWS) < 0.3,
        "intercept": np.ones(ROWS),
        "absorbed": level % 7,
    }
    M = sp.hstack([sp.csr_array(np.column_stack([X, more[extra]])), effects], format="csr")
    weights = rng.uniform(1, 9, ROWS) if weighted else None
    roots = np.sqrt(weights) if weighted else np.ones(ROWS)
    y, g = X @ [0.1, 1e-4, 500] + normal(rng, field, ROWS), normal(rng, field, M.shape[1])
    P, half = px.pinv(M, weights=weights, inner=inner), exact_inverse(roots[:, None] * M.toarray())
    result = P.solve(y)
    assert result.converged and "dense columns" in result.method
    assert error(result.x, half @ (roots * y)) <= result.error_estimate + 1e-12
    assert error(P.H @ g, roots * (half.conj().T @ g)) < 1e-8
    picked = [0, 1, 2, 20]
    covariance = half[picked] @ half[picked].conj().T
    deviations = np.sqrt(covariance.diagonal().real)
    assert (
        abs(P.covariance(*np.ix_(picked, picked)) - covariance) < 1e-8 * np.outer(deviations, deviations)
    ).all()
    assert np.flatnonzero(P.identified()).tolist() == [0, 1, 2] + [3] * (extra == "treated")


def test_wide_matrix_start_and_tight_tolerance():
    rng, X, effects, _ = panel(1)
    M = sp.hstack([sp.csr_array(X / X.std(axis=0)), effects], format="csr")
    inverse, y, x0 = exact_inverse(M.toarray()), rng.standard_normal(ROWS), rng.standard_normal(M.shape[1])
    result = px.lstsq(M, y, x0=x0, rtol=1e-12, inner="cg")
    assert error(result.x, x0 + inverse @ (y - M @ x0)) < 1e-12
    assert error(px.lstsq(M.T, x0).x, inverse.T @ x0) < 1e-8
    assert px.pinv(M).null_space().shape == (M.shape[1], 2)


@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("alone", [False, True])
def test_dense_columns_that_depend_on_the_others(field, alone):
    """An intercept, an absorbed column and a rounded sum of others, with or without columns that count."""
    rng, _, effects, level = panel(3)
    X = normal(rng, field, ROWS, 2)
    dense = [np.ones(ROWS), 1 + level / 70] + ([] if alone else [X, X @ [0.3, 1 / 7] + level / 99])
    M = sp.hstack([sp.csr_array(np.column_stack(dense)), effects, effects[:, :150]], format="csr")
    P, inverse = px.pinv(M), la.pinv(M.toarray(), rtol=1e-11)
    y, x0 = normal(rng, field, ROWS), normal(rng, field, M.shape[1]) / 10
    for result, exact in (
        (P.solve(y, x0=x0), x0 + inverse @ (y - M @ x0)),
        (P.H.solve(x0), inverse.conj().T @ x0),
    ):
        assert result.converged and "dense columns" in result.method
        assert error(result.x, exact) <= result.error_estimate + 1e-12


@pytest.mark.parametrize("share", [1e-3, 1e-7])
def test_a_covariate_that_is_all_but_absorbed_is_kept(share):
    """The data fit exactly, so the slope is known."""
    rng, _, effects, level = panel(2)
    step = 2.0 ** np.round(np.log2(share))
    column = level % 7 + step * rng.integers(-3, 4, ROWS)
    M = sp.hstack([sp.csr_array(column[:, None]), effects, effects[:, :150]], format="csr")
    result = px.lstsq(M, 2 * column, rtol=1e-6)
    assert error(result.x, 2 * np.eye(M.shape[1])[0]) <= result.error_estimate <= 1e-6
