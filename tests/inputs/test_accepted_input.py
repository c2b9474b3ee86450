"""Matrices, data and operators as callers really pass them."""

from operator import attrgetter
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from builders import (
    INNERS,
    UNTIDY,
    WHOLE_NUMBERS,
    as_operator,
    assert_close,
    assert_honest,
    assert_solved,
    attempt,
    dense_pinv,
    grid_gradient,
    neumann,
    normal,
    sample,
)
from numpy.linalg import norm
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import proxinv_sparse as px

every_inner = pytest.mark.parametrize("inner", INNERS)
DATA = np.array([3.0, 1, 4, 1, 5, 9])
ANSWER = dense_pinv(WHOLE_NUMBERS) @ DATA


@pytest.mark.parametrize("container", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
def test_any_sparse_format(layout, container):
    convert = getattr(sp, f"{layout}_{container}")
    result = px.lstsq(convert(WHOLE_NUMBERS), convert(DATA[:, None]))
    assert type(result.x) is np.ndarray
    assert_solved(result, ANSWER[:, None])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("convert", [np.ndarray.tolist, np.asfortranarray, np.matrix, np.ma.array])
def test_any_dense_container(convert):
    result = px.lstsq(convert(WHOLE_NUMBERS), convert(DATA[:, None]))
    assert type(result.x) is np.ndarray
    assert_solved(result, ANSWER[:, None])


def test_a_sparse_vector():
    assert_solved(px.lstsq(WHOLE_NUMBERS, sp.coo_array(DATA)), ANSWER)


@every_inner
@pytest.mark.parametrize("untidy", UNTIDY)
def test_untidy_storage_gives_the_bits_of_tidy_storage(untidy, inner):
    A, d = neumann(14, 14), normal(0, 196)
    assert np.array_equal(px.lstsq(UNTIDY[untidy](A), d, inner=inner).x, px.lstsq(A, d, inner=inner).x)


@pytest.mark.parametrize(
    "dtype", ["?", "i1", "u1", "i8", "u8", "f2", "f4", ">f8", np.longdouble, "c8", np.clongdouble], ids=str
)
def test_any_number_type_is_worked_in_double_precision(dtype):
    M, d = WHOLE_NUMBERS.astype(dtype), DATA.astype(dtype)
    working = complex if M.dtype.kind == "c" else float
    for given in [M] if dtype in ("f2", ">f8") else [M, sp.csr_array(M)]:
        result = px.lstsq(given, d, rtol=1e-12)
        assert result.x.dtype == working
        assert_solved(result, dense_pinv(M.astype(working)) @ d.astype(working), 1e-12)


@pytest.mark.parametrize(("dtype", "parts"), [("i1", [100, 100]), ("f4", [1, 2**-30])])
def test_duplicates_are_summed_in_double_precision(dtype, parts):
    values = np.array(parts, dtype)
    for M in sp.coo_array((values, ([0, 0], [0, 0]))), sp.csr_array((values, [0, 0], [0, 2])):
        assert px.lstsq(M, [1.0], rtol=1e-14).x == pytest.approx([1 / sum(parts)], rel=1e-14, abs=0)


def test_python_numbers_that_numpy_keeps_as_objects():
    assert_solved(px.lstsq(WHOLE_NUMBERS.astype(object), [10**30 * int(v) for v in DATA]), 1e30 * ANSWER)


def unaligned(array):
    copy = np.zeros(array.nbytes + 1, "u1")[1:].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "lay_out",
    [
        lambda array: np.broadcast_to(array, array.shape),
        lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
        lambda array: array[::-1].copy()[::-1],
        np.asfortranarray,
        unaligned,
    ],
    ids=["read-only", "strided", "reversed", "Fortran", "unaligned"],
)
def test_any_memory_layout(lay_out, dtype):
    M, _, inverse = sample("complex" if dtype is complex else "wide")
    for width in (), (2,):
        d, x0 = normal(0, (8, *width), dtype), normal(1, (M.shape[1], *width), dtype)
        assert_solved(px.lstsq(lay_out(M), lay_out(d), x0=lay_out(x0)), x0 + inverse @ (d - M @ x0))


@every_inner
@pytest.mark.parametrize("form", [sp.csr_array, as_operator])
@pytest.mark.parametrize("kind", ["square", "deficient", "semidefinite", "complex"])
def test_real_and_complex_mix(kind, form, inner):
    M, _, inverse = sample(kind)
    d = normal(0, len(M), float if kind == "complex" else complex)
    assert_solved(px.lstsq(form(M), d, inner=inner), inverse @ d)
    x0 = normal(1, M.shape[1], complex)
    assert_solved(px.lstsq(form(M), d.real, x0=x0, inner=inner), x0 + inverse @ (d.real - M @ x0))


@every_inner
@pytest.mark.parametrize("form", [sp.csr_array, as_operator])
@pytest.mark.parametrize("kind", ["deficient", "complex_semidefinite"])
@pytest.mark.parametrize(
    ("matrix_units", "data_units"),
    [(1e-150, 1), (1e160, 1), (1, 1e-150), (1, 1e160), (1e-150, 1e-150), (1e160, 1e160), (1e-150, 1e150)],
)
def test_any_units(matrix_units, data_units, kind, form, inner):
    M, d, inverse = sample(kind)
    result = px.lstsq(form(M * matrix_units), d * data_units, inner=inner)
    assert_solved(result, inverse @ d * (data_units / matrix_units))
    assert result.residual_norm / data_units == pytest.approx(norm(d - M @ inverse @ d))


@pytest.mark.parametrize("units", [1e-150, 1e150])
@pytest.mark.parametrize("option", ["damp", "mu", "gtol"])
def test_options_are_in_the_callers_units(option, units):
    M, d, _ = sample("deficient")
    scaled = {"damp": units, "mu": units**-2, "gtol": units}[option]
    plain, result = px.lstsq(M, d, **{option: 1.0}), px.lstsq(M * units, d, **{option: scaled})
    assert_close(result.x * units, plain.x)
    assert abs(result.outer_iterations - plain.outer_iterations) <= 1


@every_inner
@pytest.mark.parametrize("form", [sp.csr_array, as_operator])
def test_columns_of_wildly_different_size_in_one_block(form, inner):
    M, _, inverse = sample("deficient")
    D = normal(0, (16, 4)) * [1e-150, 1, 1e160, 0]
    result = px.lstsq(form(M), D, inner=inner)
    assert result.converged and np.all(result.error_estimate <= 1e-8)
    assert_close(result.x[:, :3], inverse @ D[:, :3])
    assert not result.x[:, 3].any()


@every_inner
@pytest.mark.parametrize("form", [sp.csr_array, as_operator])
class TestDegenerateProblems:
    def test_zero_data(self, form, inner):
        M, _, inverse = sample("wide")
        result = px.lstsq(form(M), np.zeros(8), inner=inner)
        assert result.converged and result.error_estimate == result.residual_norm == 0
        assert np.array_equal(result.x, np.zeros(14))
        assert_solved(
            px.lstsq(form(M), np.zeros(8), x0=np.ones(14), inner=inner), 1 - inverse @ M.sum(axis=1)
        )

    def test_zero_data_and_a_start_at_full_rank(self, form, inner):
        result = px.lstsq(form(sample("tall")[0]), np.zeros(14), x0=np.ones(8), inner=inner)
        assert result.converged and not result.x.any()

    def test_data_that_no_x_fits_at_all(self, form, inner):
        result = px.lstsq(form(neumann(20)), np.ones(20), inner=inner)
        assert result.converged and not result.x.any() and result.imbalance == 1

    @pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0), (3, 2), (1, 1)], ids=str)
    def test_an_empty_or_zero_matrix(self, form, inner, shape):
        P, d = px.pinv(form(np.zeros(shape)), inner=inner), np.ones(shape[0])
        result = P.solve(d)
        assert result.converged and result.residual_norm == pytest.approx(norm(d))
        assert np.array_equal(result.x, np.zeros(shape[1]))
        assert np.array_equal(P.solve(d, x0=np.ones(shape[1])).x, np.ones(shape[1]))
        assert np.array_equal(P.toarray(), np.zeros(shape[::-1]))
        assert np.array_equal(P.H.toarray(), np.zeros(shape))

    def test_data_without_columns(self, form, inner):
        result = px.lstsq(form(WHOLE_NUMBERS), np.zeros((6, 0)), inner=inner)
        assert result.converged and result.x.shape == (4, 0) and result.error_estimate.shape == (0,)

    @pytest.mark.parametrize(
        "M",
        [
            np.array([[3.0]]),
            np.array([[-3.0]]),
            np.array([[2j]]),
            np.array([[1.0, 2, 2]]),
            np.array([[1.0], [2], [2]]),
            np.ones((3, 3)),
            np.eye(3, k=1),
            np.eye(200),
            np.diag(np.arange(200.0) % 7),
            np.diag(np.arange(200.0) % 7 - 3),
        ],
        ids=["3", "-3", "2j", "row", "column", "ones", "nilpotent", "identity", "diagonal", "both signs"],
    )
    def test_trivial_matrices(self, form, inner, M):
        d = normal(0, len(M))
        assert_solved(px.lstsq(form(M), d, inner=inner), dense_pinv(M) @ d)


def vectors_only(product):
    def checked(x):
        assert x.ndim == 1
        return product(x)

    return checked


def reusing_a_buffer(product):
    buffers = {}

    def reusing(x):
        image = product(x)
        buffer = buffers.setdefault((image.shape, image.dtype), np.empty_like(image))
        buffer[...] = image
        return buffer

    return reusing


def spoiling_its_input(product):
    def spoiling(x):
        image = product(x)
        x[...] = np.nan
        return image

    return spoiling


def in_its_own_field(product):
    return lambda x: product(x.real)


HABITS = {
    "vectors only": vectors_only,
    "reused buffer": reusing_a_buffer,
    "spoils its input": spoiling_its_input,
    "real only": in_its_own_field,
    "returns a list": lambda product: lambda x: product(x).tolist(),
    "returns a column": lambda product: lambda x: product(x).reshape(-1, 1),
    "read-only output": lambda product: lambda x: np.broadcast_to(image := product(x), image.shape),
}


def scipy_operator(shape, **products):
    return LinearOperator(shape, dtype=float, **products)


@pytest.mark.parametrize("inner", ["cg", "direct"])
@pytest.mark.parametrize("wrap", [scipy_operator, SimpleNamespace])
@pytest.mark.parametrize("habit", HABITS)
def test_callbacks_with_habits(habit, wrap, inner):
    M, _, inverse = sample("deficient")
    operator = wrap(shape=M.shape, matvec=HABITS[habit](M.dot), rmatvec=HABITS[habit](M.T.dot))
    D = normal(0, (16, 2), complex)
    assert_solved(px.lstsq(operator, D, inner=inner), inverse @ D)


@pytest.mark.parametrize("habit", HABITS)
def test_block_callbacks_with_habits(habit):
    M, _, inverse = sample("deficient")
    operator = as_operator(M, matmat=HABITS[habit](M.dot), rmatmat=HABITS[habit](M.T.dot))
    assert_close(px.pinv(operator, inner="cg").toarray(), inverse)


@every_inner
@pytest.mark.parametrize("view", [lambda x: x, lambda x: x[::-1]], ids=["identity", "reversal"])
def test_callbacks_that_return_their_input(view, inner):
    D = normal(0, (8, 2))
    assert_solved(px.lstsq(scipy_operator((8, 8), matvec=view, rmatvec=view), D, inner=inner), view(D))


@pytest.mark.parametrize("compose", [lambda A: A, lambda A: 1.0 * A, lambda A: A.H.H, lambda A: 2 * A - A])
def test_callbacks_that_would_silently_misread_a_column(compose):
    """np.diff works along the last axis, and SciPy's default matmat passes (n, 1) columns."""
    operator = scipy_operator((7, 8), matvec=np.diff, rmatvec=lambda y: -np.diff(y, prepend=0, append=0))
    assert_close(px.pinv(compose(operator), inner="cg").toarray(), dense_pinv(grid_gradient(8)))


def test_an_operators_own_matmat_serves_blocks():
    M, _, inverse = sample("deficient")
    widths = []

    def recorded(product):
        return lambda X: widths.append(X.shape[1]) or product(X)

    operator = as_operator(M, matmat=recorded(M.dot), rmatmat=recorded(M.T.dot))
    assert_close(px.pinv(operator, inner="cg") @ np.eye(16), inverse)
    assert widths.count(16) >= 4


@pytest.mark.parametrize("factor", [2, 0.5, 2j])
@pytest.mark.parametrize("dtype", [None, "i1", "f4", float, complex], ids=str)
def test_a_declared_type_is_only_a_hint(dtype, factor):
    operator = LinearOperator((6, 6), lambda x: factor * x, lambda x: np.conj(factor) * x, dtype=dtype)
    assert_solved(px.lstsq(operator, DATA), DATA / factor)


def test_a_declared_semidefinite_operator_needs_no_rmatvec():
    M, d, inverse = sample("complex_semidefinite")
    for operator in SimpleNamespace(shape=(8, 8), matvec=M.dot), LinearOperator((8, 8), M.dot):
        P = px.pinv(operator, structure="psd")
        assert_solved(P.solve(d), inverse @ d)
        assert_close(P.H @ d, inverse @ d)


def test_a_subclass_and_a_wrapped_matrix():
    M, d, inverse = sample("complex")

    class Subclass(LinearOperator):
        _matvec, _rmatvec = staticmethod(M.dot), staticmethod(M.conj().T.dot)

    for operator in Subclass(complex, M.shape), aslinearoperator(M), aslinearoperator(sp.csr_array(M.T)).T:
        assert_solved(px.lstsq(operator, d), inverse @ d)
        assert_close(px.pinv(operator).toarray(), inverse)


@every_inner
@pytest.mark.parametrize("kind", ["tall", "square", "wide"])
def test_an_operator_that_rounds_to_single_precision(kind, inner):
    M, d, _ = sample(kind)
    single = M.astype("f4")
    operator = as_operator(
        single, matvec=lambda x: single @ x.astype("f4"), rmatvec=lambda y: y.astype("f4") @ single
    )
    answer = dense_pinv(single.astype(float)) @ d
    assert_solved(px.lstsq(operator, d, rtol=1e-3, inner=inner), answer, 1e-3)
    assert_honest(attempt(operator, d, rtol=1e-10, inner=inner), answer, 1e-10)


@pytest.mark.parametrize("name", ["Identity", "FirstDerivative", "SecondDerivative", "signalprocessing.FFT"])
def test_pylops_operators(name):
    pylops = pytest.importorskip("pylops")
    operator = attrgetter(name)(pylops)(8)
    M = np.column_stack([operator.matvec(unit) for unit in np.eye(8)])
    D = normal(0, (8, 2))
    assert_solved(px.lstsq(operator, D), dense_pinv(M) @ D)
