"""Bad input is refused at once, with the argument and the cause named."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from builders import (
    INNERS,
    as_operator,
    assert_solved,
    dense_pinv,
    neumann,
    normal,
    sample,
    with_singular_values,
)
from scipy.sparse.linalg import LinearOperator

import proxinv_sparse as px

TALL, DATA, INVERSE = sample("tall")
SQUARE = sample("square")[0]
ENTRY_POINTS = [px.lstsq, px.proximal_steps, lambda M, d, **options: px.pinv(M, **options)]


def assert_refused(error, cause, M=TALL, **options):
    """By every entry point, before any step is asked for."""
    for call in ENTRY_POINTS:
        with pytest.raises(error, match=cause):
            call(M, DATA, **options)


def spoiled(array, value):
    array = np.array(array, np.result_type(array, value))
    array.flat[3] = value
    return array


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "NaN"), (-np.inf, "infinity"), (complex(1, np.inf), "infinity")]
)
def test_nan_and_infinity(value, cause, form):
    assert_refused(ValueError, f"^M contains {cause}", form(spoiled(TALL, value)))
    assert_refused(ValueError, f"^preconditioner contains {cause}", preconditioner=form(spoiled(TALL, value)))
    for name in ("x0", "null_space", "near_null_space"):
        assert_refused(ValueError, f"^{name} contains {cause}", **{name: form(spoiled(np.ones(8), value))})
    for d in DATA, DATA[:, None]:
        with pytest.raises(ValueError, match=f"^d contains {cause}"):
            px.lstsq(TALL, form(spoiled(d, value)))


@pytest.mark.parametrize("shape", [(8,), (1, 14), (14, 1, 1), (), (0,)], ids=str)
def test_data_of_the_wrong_shape(shape):
    P = px.pinv(TALL)
    for call in P.solve, P.matvec, P.dot, P.__matmul__, lambda d: px.proximal_steps(TALL, d):
        with pytest.raises(ValueError) as caught:
            call(np.ones(shape))
        assert f"d has shape {shape}" in str(caught.value) and "(14, 8)" in str(caught.value)


def test_other_shapes_that_do_not_match():
    assert_refused(ValueError, r"x0 has shape \(14,\).*\(14, 8\)", x0=np.ones(14))
    assert_refused(
        ValueError, r"near_null_space has shape \(3, 8\).*\(14, 8\)", near_null_space=np.ones((3, 8))
    )
    assert_refused(ValueError, r"preconditioner has shape \(9, 9\).*\(14, 8\)", preconditioner=np.eye(9))
    assert_refused(ValueError, "must be Hermitian semidefinite", preconditioner=np.tri(8))
    with pytest.raises(ValueError, match=r"x0 has shape \(8, 3\).*2 columns of d"):
        px.lstsq(TALL, np.ones((14, 2)), x0=np.ones((8, 3)))
    with pytest.raises(ValueError, match=r"d has shape \(14,\).*adjoint of M has shape \(8, 14\)"):
        px.pinv(TALL).H @ DATA


def with_index(layout, value):
    M = sp.csr_array(TALL).asformat(layout)
    (M.col if layout == "coo" else M.indices)[0] = value
    return M


@pytest.mark.parametrize(
    ("M", "error", "cause"),
    [
        (None, TypeError, "M must hold .* numbers, not NoneType"),
        ("matrix.mtx", TypeError, "M must hold .* numbers, not str.*read_matrix"),
        (lambda x: x, TypeError, "M must hold .* numbers, not function.*LinearOperator"),
        ([[1.0, None]], TypeError, "M must hold .* numbers"),
        (np.array([["1", "2"]], object), TypeError, "M must hold .* numbers"),
        ([[10**400]], ValueError, "M .*range of double precision"),
        ([[1, 2], [3]], ValueError, "M is not a rectangular array"),
        (np.ones(14), ValueError, r"M must be two-dimensional.*\(14,\)"),
        (sp.coo_array(np.ones(14)), ValueError, r"M must be two-dimensional.*\(14,\)"),
        (np.ma.masked_less(TALL, 0), ValueError, "M has masked entries"),
        (with_index("csr", 8), ValueError, "M is not a valid sparse matrix"),
        (with_index("csc", -1), ValueError, "M is not a valid sparse matrix"),
        (with_index("coo", 8), ValueError, "M is not a valid sparse matrix"),
        (with_index("bsr", 8), ValueError, "M is not a valid sparse matrix"),
        (np.diag([1e-200, 1e200]), ValueError, "rows or columns of M differ in size"),
        (SimpleNamespace(matvec=TALL.dot), ValueError, "M must have a shape"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_a_matrix(M, error, cause):
    assert_refused(error, cause, M)


def test_a_missing_rmatvec():
    class Subclass(LinearOperator):
        _matvec = staticmethod(TALL.dot)

    plain = LinearOperator(TALL.shape, TALL.dot)
    for M in (
        plain,
        2 * plain,
        Subclass(float, TALL.shape),
        SimpleNamespace(shape=TALL.shape, matvec=TALL.dot),
    ):
        assert_refused(TypeError, "M has no rmatvec", M)
    with pytest.raises(TypeError, match=r"M has no rmatvec.*structure='psd'"):
        px.lstsq(LinearOperator((8, 8), neumann(8).dot), np.arange(8.0))


@pytest.mark.parametrize(
    ("M", "wrong"),
    [
        (TALL, 2 * TALL.T),
        (TALL, -TALL.T),
        (TALL, 0 * TALL.T),
        (0 * TALL, TALL.T),
        (TALL, spoiled(TALL.T, TALL.T.flat[3] + 1e-6)),
        (TALL * 1e-150, TALL.T),
        (SQUARE, SQUARE),
        (sample("complex")[0], sample("complex")[0].T),
        (TALL, TALL.T * (1 + 1j)),
    ],
    ids=[
        "scaled",
        "sign",
        "zero",
        "of zero",
        "one entry",
        "units",
        "not transposed",
        "not conjugated",
        "complex",
    ],
)
def test_an_rmatvec_that_is_not_the_adjoint(M, wrong):
    assert_refused(
        (ValueError, TypeError),
        "M.rmatvec (is not the adjoint|returned complex)",
        as_operator(M, rmatvec=wrong.dot),
    )


@pytest.mark.parametrize(
    ("products", "error", "cause"),
    [
        ({"matvec": lambda x: TALL @ x + 1}, ValueError, "M.matvec is not linear"),
        ({"matvec": lambda x: TALL @ abs(x)}, ValueError, "M.matvec is not linear"),
        ({"matvec": lambda x: x}, ValueError, r"M.matvec returned shape \(8,\).*14"),
        ({"rmatvec": lambda y: y}, ValueError, r"M.rmatvec returned shape \(14,\).*8"),
        ({"matvec": lambda x: None}, (ValueError, TypeError), "M.matvec returned"),
        ({"matvec": lambda x: np.full(14, np.nan)}, ValueError, "M.matvec returned NaN"),
        ({"rmatvec": lambda y: np.full(8, np.inf)}, ValueError, "M.rmatvec returned NaN or infinity"),
    ],
    ids=["affine", "absolute", "length", "adjoint length", "nothing", "NaN", "infinity"],
)
@pytest.mark.parametrize("wrap", [LinearOperator, SimpleNamespace])
def test_callbacks_that_are_not_a_linear_map(wrap, products, error, cause):
    products = {"matvec": TALL.dot, "rmatvec": TALL.T.dot} | products
    assert_refused(error, cause, wrap(shape=TALL.shape, dtype=float, **products))


def test_an_operator_that_is_linear_only_over_the_reals():
    pylops = pytest.importorskip("pylops")
    unannounced = LinearOperator((8, 8), np.conj, np.conj, dtype=complex)
    assert_refused(ValueError, "not linear over the complex numbers.*clinear=False", unannounced)
    fourier = pylops.signalprocessing.FFT(8, real=True)
    assert_refused(ValueError, "inner='direct' needs an M that is linear over", fourier, inner="direct")


@pytest.mark.parametrize("form", [sp.csr_array, as_operator])
@pytest.mark.parametrize(
    ("M", "cause"),
    [
        (TALL, "not square"),
        (SQUARE, "not Hermitian"),
        ((1 + 1j) * neumann(8).toarray(), "not Hermitian"),
        (np.diag([1.0, -1] * 20), "both signs"),
        (np.array([[1.0, 2], [2, 1]]), "both signs"),
    ],
    ids=["rectangular", "unsymmetric", "complex symmetric", "diagonal", "coupled"],
)
def test_a_false_structure(M, cause, form):
    with pytest.raises(ValueError, match=f"structure='psd' was declared.*{cause}"):
        px.lstsq(form(M), np.ones(len(M)), structure="psd")


@pytest.mark.parametrize("inner", INNERS)
@pytest.mark.parametrize("form", [sp.csr_array, as_operator])
@pytest.mark.parametrize("negative", [-0.5, -1e-4])
def test_a_false_structure_that_only_the_spectrum_shows(negative, form, inner):
    M = with_singular_values([*np.linspace(1, 2, 15), negative], (16, 16), hermitian=True)
    with pytest.raises(ValueError, match=r"structure='psd' was declared.*both signs"):
        px.lstsq(form(M), np.ones(16), structure="psd", inner=inner)


IMPOSSIBLE = {
    "rtol": [0, -1e-8, 1, np.nan, 10**400],
    "mu": [0, -1, np.inf, lambda k: -1.0],
    "damp": [-1, np.nan, np.inf],
    "rcond": [-1, 1],
    "gtol": [-1],
    "xtol": [np.nan],
    "noise": [-1, 1j, [[1.0]]],
    "maxiter": [-1],
    "max_time": [-1, np.nan],
    "threads": [0],
    "inner": ["lsqr", None],
    "structure": ["symmetric"],
    "criterion": [px.Luque(r=1), px.Luque(eps=0), px.Luque(eps=lambda k: -1), px.Armijo(0), px.Armijo(1)],
}
WRONG_TYPE = {
    "rtol": ["1e-8", None, [1e-8], 1e-8j],
    "mu": ["auto", True, lambda: 1.0, lambda k: None],
    "maxiter": [1.5, True],
    "threads": ["2"],
    "criterion": ["luque", px.Luque],
    "progress": ["yes"],
    "callback": [3, lambda: None],
    "x0": ["zero"],
}


@pytest.mark.parametrize(
    ("error", "name", "value"),
    [
        pytest.param(error, name, value, id=f"{error.__name__}-{name}")
        for error, table in [(ValueError, IMPOSSIBLE), (TypeError, WRONG_TYPE)]
        for name, values in table.items()
        for value in values
    ],
)
def test_an_impossible_option(error, name, value):
    for call in (px.pinv, lambda M, **options: px.lstsq(M, DATA, **options)):
        with pytest.raises(error, match=f"^{name}"):
            call(TALL, **{name: value})


def test_options_that_do_not_exist_or_do_not_go_together():
    assert_refused(TypeError, "unknown option 'tol'.*did you mean '[rgx]tol'", tol=1e-8)
    assert_refused(TypeError, "unknown option 'max_iter'.*did you mean 'maxiter'", max_iter=5)
    assert_refused(TypeError, "unknown option 'banana'$", banana=1)
    with pytest.raises(ValueError, match="noise cannot be combined with damp"):
        px.lstsq(TALL, DATA, noise=1.0, damp=1.0)
    with pytest.raises(TypeError, match=r"damp .*give it to pinv"):
        px.pinv(TALL).solve(DATA, damp=1.0)
    with pytest.raises(TypeError, match="proximal_steps does not take gtol"):
        px.proximal_steps(TALL, DATA, gtol=1.0)


def test_numpy_scalars_and_whole_floats_serve_as_options():
    options = {"rtol": np.float32(2**-27), "damp": np.array(0), "maxiter": 1e4, "threads": np.int8(1)}
    assert_solved(px.lstsq(TALL, DATA, **options), INVERSE @ DATA)


def test_a_schedule_is_checked_as_it_goes():
    with pytest.raises(ValueError, match=r"mu\(2\) must be positive"):
        px.lstsq(TALL, DATA, mu=lambda k: 0.2 - 0.1 * k)


@pytest.mark.parametrize("method", ["matvec", "rmatvec"])
@pytest.mark.parametrize("inner", ["auto", "cg"])
@pytest.mark.parametrize("fault", [np.nan, np.inf, ZeroDivisionError("of the caller's")], ids=str)
def test_a_fault_in_mid_solve_stops_it_and_leaves_the_inverse_usable(fault, inner, method):
    M, d = normal(0, (40, 20)), normal(1, 40)
    product, calls, failing_call = M.dot if method == "matvec" else M.T.dot, [], None

    def faulty(x):
        calls.append(x)
        if len(calls) == failing_call and isinstance(fault, Exception):
            raise fault
        return spoiled(product(x), fault) if len(calls) == failing_call else product(x)

    error, cause = (
        (type(fault), "caller's")
        if isinstance(fault, Exception)
        else (ValueError, f"M.{method} returned NaN")
    )
    px.lstsq(as_operator(M, **{method: faulty}), d, inner=inner)
    for failing_call in range(6, len(calls), 7):
        calls.clear()
        P = px.pinv(as_operator(M, **{method: faulty}), inner=inner)
        with pytest.raises(error, match=cause):
            P.solve(d)
        assert len(calls) == failing_call
        assert_solved(P.solve(d), dense_pinv(M) @ d)
