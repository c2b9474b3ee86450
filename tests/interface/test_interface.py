"""What the three entry points take and give back."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from builders import as_operator, assert_close, assert_solved, dense_pinv, neumann, normal, sample
from numpy.linalg import norm
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import proxinv_sparse as px


def test_a_vector_gives_floats_and_a_block_gives_one_for_each_column():
    M, d, inverse = sample("deficient")
    single = px.lstsq(M, d)
    assert {type(single.error_estimate), type(single.residual_norm), type(single.imbalance)} == {float}
    assert single.converged is True
    for D in d[:, None], np.column_stack([d, M @ np.ones(8)]):
        result = px.lstsq(M, D)
        assert_solved(result, inverse @ D)
        misfits = norm(D - M @ result.x, axis=0)
        assert result.error_estimate.shape == (D.shape[1],)
        assert result.residual_norm == pytest.approx(misfits, abs=1e-12)
        assert result.imbalance == pytest.approx(misfits / norm(D, axis=0), abs=1e-12)


def test_the_history_adds_up_to_the_counts_and_the_callback_sees_it():
    M, d, _ = sample("tall")
    steps = []
    result = px.lstsq(M, d, mu=1.0, inner="cg", callback=steps.append)
    assert result.outer_iterations == len(result.history) == len(steps) > 5
    assert result.inner_iterations == sum(record.inner_iterations for record in result.history)
    assert [step.step_norm for step in steps] == [record.step_norm for record in result.history]
    assert result.history[-1].error_estimate == result.error_estimate
    assert np.array_equal(steps[-1].x, result.x)


def test_a_finished_column_takes_no_more_steps():
    M, _, inverse = sample("tall")
    D, steps = np.ascontiguousarray(np.linalg.svd(M).U[:, [0, 7]]), []
    assert_solved(px.lstsq(M, D, mu=1.0, callback=steps.append), inverse @ D)
    assert (list(steps[0].columns), list(steps[-1].columns)) == ([0, 1], [1])
    assert_close(steps[-1].x, inverse @ D[:, 1:])


def test_a_result_prints_as_a_few_lines():
    result = px.lstsq(neumann(20, 20), normal(0, 400), inner="amg")
    assert len(str(result).splitlines()) <= 8
    assert all(word in str(result) for word in ("converged", "amg", f"{result.error_estimate:.1e}", "(400,)"))


@pytest.mark.parametrize(
    "picked", [[5, 0], [-1, -1], slice(1, 5, 2), slice(None, None, -7), np.arange(14) % 7 == 1, range(2), []]
)
def test_columns_are_picked_as_numpy_picks_them(picked):
    M, _, inverse = sample("tall")
    np.testing.assert_allclose(px.pinv(M).columns(picked), inverse[:, picked], atol=1e-9, strict=True)


@pytest.mark.parametrize(("picked", "error"), [([14], IndexError), ([-15], ValueError), ([0.5], TypeError)])
def test_columns_that_do_not_exist_are_refused(picked, error):
    with pytest.raises(error, match="indices"):
        px.pinv(sample("tall")[0]).columns(picked)


def test_the_inverse_is_a_linear_operator():
    M, d, inverse = sample("complex")
    P, y = px.pinv(M), normal(0, 16, complex)
    assert isinstance(P, LinearOperator)
    assert_close(P.columns(3), inverse[:, 3:4])
    assert_close(P(d), inverse @ d)
    assert_close(P.matvec(d[:, None]), inverse @ d[:, None])
    assert_close(P @ list(d), inverse @ d)
    assert_close(P @ sp.csr_array(d[:, None]), inverse @ d[:, None])
    assert_close(P.rmatvec(y), inverse.conj().T @ y)
    assert_close(y @ P, y @ inverse)
    assert_close((2 * P @ aslinearoperator(M)) @ y, 2 * inverse @ M @ y)


def test_options_of_one_solve_do_not_outlast_it():
    M, d, inverse = sample("wide")
    P, x0 = px.pinv(M, x0=np.ones(14)), normal(0, 14)
    assert_solved(P.solve(d, x0=x0, rtol=1e-12), x0 + inverse @ (d - M @ x0), 1e-12)
    assert_solved(P.solve(d, x0=None), inverse @ d)
    assert_close(P @ d, 1 + inverse @ (d - M.sum(axis=1)))
    assert_close(P.H @ x0, inverse.T @ x0)


def test_each_column_may_have_a_start_of_its_own():
    M, _, inverse = sample("wide")
    D, X0 = normal(0, (8, 2)), normal(1, (14, 2))
    assert_solved(px.lstsq(M, D, x0=X0), X0 + inverse @ (D - M @ X0))
    assert_solved(px.lstsq(M, D, x0=X0[:, 0]), X0[:, :1] + inverse @ (D - M @ X0[:, :1]))


def test_lstsq_is_pinv_and_solve():
    M, d, _ = sample("deficient")
    assert np.array_equal(px.lstsq(M, d).x, px.pinv(M).solve(d).x)


def test_the_set_up_is_done_once():
    A, calls = neumann(12, 12), []
    P = px.pinv(as_operator(A, matvec=lambda x: calls.append(1) or A @ x), structure="psd", inner="direct")
    P @ normal(0, 144)
    assert len(calls) > 20
    calls.clear()
    assert_close(P @ normal(1, 144), dense_pinv(A) @ normal(1, 144))
    assert len(calls) < 20


def test_semidefinite_input_does_not_square_the_condition_number():
    A, d = neumann(20, 20, seed=0), normal(0, 400)
    answer = dense_pinv(A) @ d
    general = px.lstsq(A, d, inner="cg", structure="general")
    assert_solved(general, answer)
    for given, structure in (A, "auto"), (-A, "auto"), (-A, "psd"), (as_operator(A), "psd"):
        result = px.lstsq(given, d, inner="cg", structure=structure)
        assert_solved(result, answer * np.sign((given @ d) @ d))
        assert result.inner_iterations < general.inner_iterations / 3


def test_an_inverse_and_a_result_survive_pickling():
    M, d, inverse = sample("complex")
    P = px.pinv(M, mu=5.0, criterion=px.Luque(0.1))
    assert_solved(pickle.loads(pickle.dumps(P.solve(d))), inverse @ d)
    assert_close(pickle.loads(pickle.dumps(P.T)) @ np.ones(16), inverse.sum(axis=0))


def test_only_progress_prints(capfd):
    M, d, _ = sample("tall")
    px.lstsq(M, d)
    px.pinv(M).toarray()
    assert capfd.readouterr() == ("", "")
    px.pinv(M, progress=True).toarray()
    printed = capfd.readouterr()
    assert "100%" in printed.err and not printed.out
