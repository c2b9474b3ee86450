"""An operator's entries are found from a few products, and the answer is still the operator's."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import assert_honest, attempt, grid_gradient, precise_solution
from models import Counted, assert_solved, dense_pinv, laplacian, normal, relative_error
from scipy.sparse.linalg import cg, splu

import proxinv_sparse as px
from benchmarks.problems import free_solid
from proxinv_sparse._algebra.recovery import glance, recovered
from proxinv_sparse._inputs.operators import examined
from proxinv_sparse._runtime.budget import UNLIMITED

SIDE = 80
SIZE, RANDOM = SIDE**2, np.random.default_rng(0)
G = sp.csr_array(grid_gradient(SIDE, SIDE))
CONDUCTANCES = RANDOM.uniform(1, 10, G.shape[0])
K = laplacian(G, CONDUCTANCES)
DEFINITE = sp.csr_array(K + 1e-3 * sp.eye_array(SIZE))
CONVECTION = sp.csr_array(DEFINITE + sp.eye_array(SIZE) - sp.eye_array(SIZE, k=1))
ORDER, PHASES = RANDOM.permutation(SIZE), sp.diags_array(np.exp(6j * RANDOM.random(SIZE)))
FULL = sp.csr_array(RANDOM.uniform(1, 2, (3, SIZE)))


def decades(count, seed):
    return sp.diags_array(10 ** np.random.default_rng(seed).uniform(-count / 2, count / 2, SIZE))


SPARSE = {
    "grid": K,
    "renumbered": K[ORDER][:, ORDER],
    "unsymmetric": CONVECTION,
    "hermitian": PHASES @ K @ PHASES.conj(),
    "complex symmetric": PHASES @ K @ PHASES,
    "gradient": G,
    "complex gradient": G @ PHASES,
    "bordered": sp.block_array([[K, FULL.T], [FULL, None]]),
    "dense rows": sp.vstack([G, FULL]),
    "dense columns": sp.hstack([sp.vstack([K, K]), sp.vstack([FULL.T, -FULL.T])]),
    "random with empty lines": sp.random_array((SIZE, SIZE), density=3 / SIZE, rng=1),
    "penalty": K + sp.diags_array(1e30 * (np.arange(SIZE) < SIDE)),
    "one faint entry": CONVECTION + sp.coo_array(([1e-11], ([7], [4000])), shape=K.shape),
    "eight decades": decades(8, 1) @ CONVECTION @ decades(8, 2),
}


def searched(M):
    counted = Counted.of(M)
    operator, factor = examined("M", counted, hermitian=False, shape=counted.shape)
    found = recovered.by_search(operator, glance.glance(operator), 2000, UNLIMITED)
    return found, factor, counted.products


@pytest.mark.parametrize("name", SPARSE)
def test_the_entries_are_found_bit_for_bit(name):
    found, factor, products = searched(SPARSE[name])
    assert (found.matrix.csr != factor * sp.csr_array(SPARSE[name])).nnz == 0
    assert found.is_faithful and products <= 250 and found.is_exact(UNLIMITED)


@pytest.mark.parametrize("count", [16, 40])
def test_entries_under_the_rounding_of_their_row_are_found_or_owned_up_to(count):
    M = sp.csr_array(decades(count, 1) @ CONVECTION @ decades(count, 2))
    found, factor, _ = searched(M)
    assert found.uncertainty > 0 or (found.matrix.csr != factor * M).nnz == 0


@pytest.mark.parametrize("name", ["grid", "renumbered", "hermitian", "gradient", "bordered", "composed"])
def test_a_whole_solve_takes_few_products(name):
    M = SPARSE.get(name, K)
    operator = (
        Counted(K.shape, lambda v: G.T @ (CONDUCTANCES * (G @ v))) if name == "composed" else Counted.of(M)
    )
    P, x = px.pinv(operator), M.conj().T @ normal(M.shape[0])
    y = M @ x
    for result, answer in (P.solve(y), x), (P.H.solve(M.conj().T @ y), y):
        assert_solved(result, answer)
        assert "entries found" in result.method
    assert operator.products <= 300


def test_elasticity():
    solid = free_solid(10)
    operator, x = Counted.of(solid.matrix), solid.projected(normal(solid.size))
    assert_solved(px.lstsq(operator, solid.matrix @ x + solid.kernel[:, 0]), x)
    assert operator.products <= 900


def test_block_products_are_used():
    operator = sp.linalg.aslinearoperator(CONVECTION)
    calls, matmat = [], operator._matmat
    operator._matmat = lambda X: calls.append(X.shape[1]) or matmat(X)
    assert px.lstsq(operator, normal(SIZE), inner="direct").converged
    assert sum(calls) > 2 * len(calls)


@pytest.mark.parametrize("base", [DEFINITE, CONVECTION], ids=["definite", "unsymmetric"])
@pytest.mark.parametrize("strength", [1e-16, 1e-14, 1e-12, 1e-9, 1e-6, 1e-3])
@pytest.mark.parametrize("smooth", [False, True])
def test_a_faint_dense_part_counts(base, strength, smooth):
    u, d, solve = (smooth + normal(SIZE, seed=3) * 0.5) / SIDE, 1 + normal(SIZE), splu(base.tocsc()).solve
    operator = Counted(
        K.shape, lambda v: base @ v + strength * u * (u @ v), lambda v: base.T @ v + strength * u * (u @ v)
    )
    x, w = solve(d), solve(u)
    assert_solved(px.lstsq(operator, d), x - strength * w * (u @ x) / (1 + strength * (u @ w)))
    assert operator.products < 1000


@pytest.mark.parametrize("strength", [1e-11, 1e-8, 1e-5])
def test_a_faint_dense_part_that_fills_the_null_space(strength):
    d = 1 + normal(SIZE)
    result = attempt(Counted(K.shape, lambda v: K @ v + strength * v.mean()), d, rtol=1e-4, maxiter=500)
    assert_honest(result, px.lstsq(K, d).x + d.mean() / strength, 1e-4, uncertainty=1e-9)
    assert result.converged or strength < 1e-6


@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
@pytest.mark.parametrize("kind", ["single", "inner iteration", "transform"])
def test_an_operator_that_rounds_coarsely(kind, rtol):
    stored, weights = DEFINITE.astype(np.float32), RANDOM.uniform(1, 2, SIZE)
    product, M = {
        "single": (lambda v: stored @ v.astype(np.float32), stored.astype(float)),
        "inner iteration": (
            lambda v: DEFINITE @ v + cg(sp.diags_array(weights), v, rtol=1e-7)[0],
            DEFINITE + sp.diags_array(1 / weights),
        ),
        "transform": (lambda v: np.fft.irfft(np.fft.rfft(DEFINITE @ v)), DEFINITE),
    }[kind]
    d = 1 + normal(SIZE)
    result = attempt(
        Counted(K.shape, product), d, rtol=rtol, inner="direct" if kind != "inner iteration" else "auto"
    )
    assert_honest(result, splu(M.tocsc()).solve(d), rtol, uncertainty=1e-11)
    assert result.converged or (rtol < 1e-7 and kind != "transform")


@pytest.mark.parametrize("contrast", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("seed", range(3))
def test_the_rounding_of_a_sum_in_the_entries_is_charged(contrast, seed):
    """A stiff stretch floats in a soft chain. Its rounded diagonal is a spring that the operator lacks."""
    size, random = 600, np.random.default_rng(seed)
    k = random.uniform(1, 2, size) * np.where(abs(np.arange(size) - 300) < 50, contrast, 1)
    operator = Counted((size, size), lambda v: -np.diff(k * np.diff(v, prepend=0), append=0))
    d = 1 + normal(size)
    answer = np.cumsum(np.cumsum(d[::-1])[::-1] / k)
    result = attempt(operator, d, inner="direct", rtol=1e-6)
    assert_honest(result, answer, 1e-6, uncertainty=1e-14)
    assert result.converged or contrast > 1e4


def test_a_small_operator_is_read_column_by_column():
    M, d = normal(30, 20) * np.logspace(0, -9, 20), normal(30)
    result = px.lstsq(Counted.of(M), d, inner="direct")
    assert relative_error(result.x, precise_solution(M, d)) < 1e-8 and "entries found" in result.method


@pytest.mark.parametrize("width", [2, 1e9], ids=["blur", "flat"])
def test_a_dense_operator_is_known_at_once(width):
    frequencies = np.fft.fftfreq(SIDE)[:, None] ** 2 + np.fft.rfftfreq(SIDE) ** 2
    response = np.exp(-20 * width**2 * frequencies) + 0.01 * np.sqrt(frequencies)
    counted = Counted(K.shape, lambda v: np.fft.irfft2(response * np.fft.rfft2(v.reshape(SIDE, -1))).ravel())
    operator, _ = examined("M", counted, hermitian=False, shape=counted.shape)
    before = counted.products
    assert not glance.glance(operator).is_sparse and counted.products - before <= 3


def test_memory_is_checked_first(monkeypatch):
    monkeypatch.setattr(glance, "available_memory", lambda: 10**6)
    operator, d = Counted.of(DEFINITE), normal(SIZE)
    assert "does not fit in memory" in attempt(operator, d, inner="direct", maxiter=5).message
    assert operator.products < 60
    assert px.lstsq(operator, d).method == "CG"


@pytest.mark.parametrize("options", [{"damp": 0.1}, {"mu": 1e3, "inner": "direct"}, {"inner": "amg"}])
def test_with_other_options(options):
    M = grid_gradient(24, 24, seed=1)
    d, stacked = normal(M.shape[0]), sp.vstack([M, options.get("damp", 0) * sp.eye_array(576)])
    assert_solved(px.lstsq(Counted.of(M), d, **options), dense_pinv(stacked)[:, : d.size] @ d)


def test_cg_never_builds_a_matrix():
    assert px.lstsq(Counted.of(DEFINITE), normal(SIZE), inner="cg").method == "CG"
