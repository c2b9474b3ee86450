"""Right, or it says so: seeded problems against answers worked out in far higher precision."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from builders import (
    EPS,
    INNERS,
    as_operator,
    assert_honest,
    assert_solved,
    attempt,
    dense_pinv,
    grid_gradient,
    normal,
    precise_solution,
    with_singular_values,
)

import proxinv_sparse as px

SPECTRA = {
    "geometric": lambda rank, condition: np.geomspace(1, 1 / condition, rank),
    "one small": lambda rank, condition: np.r_[np.linspace(1, 0.5, rank - 1), 1 / condition],
    "one large": lambda rank, condition: np.r_[1, np.linspace(2, 1, rank - 1) / condition],
    "two clusters": lambda rank, condition: np.where(np.arange(rank) < rank / 2, 1, 1 / condition),
}


@dataclass
class Case:
    M: np.ndarray
    d: np.ndarray
    rank: int
    options: dict

    def given(self, hidden):
        return as_operator(self.M) if hidden else sp.csr_array(self.M)

    def check(self, inner, hidden):
        result = attempt(self.given(hidden), self.d, inner=inner, **self.options)
        answer = precise_solution(self.M, self.d, self.rank, self.options.get("x0"))
        assert_honest(result, answer, self.options["rtol"])
        return result


def drawn(seed, decades, tightest, uneven=0):
    """A problem whose condition is within `decades`, with rows or columns scaled over `uneven` decades."""
    rng = np.random.default_rng(seed)
    dtype = complex if rng.random() < 0.3 else float
    form = rng.choice(["general", "general", "square", "semidefinite", "indefinite"])
    m, n = rng.integers(2, 12 if dtype is complex else 24, 2)
    shape = (m, n) if form == "general" else (n, n)
    rank = min(shape) if uneven or rng.random() < 0.4 else rng.integers(1, min(shape))
    values = SPECTRA[rng.choice(list(SPECTRA))](rank, 10 ** rng.uniform(*decades))
    values = values * rng.choice([-1, 1], rank if form == "indefinite" else 1)
    hermitian = form in ("semidefinite", "indefinite")
    M = with_singular_values(values, shape, dtype, rng, hermitian)
    rows, columns = (10 ** rng.uniform(0, uneven * rng.integers(2), size) for size in shape)
    M = M * np.outer(rows, rows if hermitian else columns) * 10.0 ** rng.choice([0, 0, -9, 11, -60, 60])

    data_type = complex if rng.random() < 0.15 else dtype
    width = (2,) if rng.random() < 0.25 else ()
    fitted, misfit = M @ normal(rng, (n, *width), data_type), normal(rng, (shape[0], *width), data_type)
    units = 10.0 ** rng.choice([0, 0, -30, 30])
    d = units * (fitted / abs(M).max() + rng.choice([0, 1e-6, 1, 100]) * misfit)
    options = {"rtol": rng.choice([rtol for rtol in (1e-2, 1e-5, 1e-8, 1e-10, 1e-13) if rtol >= tightest])}
    if rng.random() < 0.2:
        options["x0"] = normal(rng, (n, *width), data_type) * units / abs(M).max()
    return Case(M, d, rank, options)


def on_every_route(test):
    """Seeds differ between the routes, so that more problems are met."""
    ways = [(inner, False) for inner in INNERS] + [("auto", True), ("cg", True)]
    cases = [
        pytest.param(inner, hidden, seed, id=f"{inner}-{'operator' if hidden else 'matrix'}-{seed}")
        for way, (inner, hidden) in enumerate(ways)
        for seed in range(1000 * way, 1000 * way + 12)
    ]
    return pytest.mark.parametrize(("inner", "hidden", "seed"), cases)(test)


@on_every_route
def test_well_conditioned_problems_converge(inner, hidden, seed):
    result = drawn(seed, decades=(0, 1.5), tightest=1e-8).check(inner, hidden)
    assert result.converged, result


@on_every_route
def test_ill_conditioned_problems_are_right_or_say_so(inner, hidden, seed):
    case = drawn(seed + 100, decades=(2, 12), tightest=1e-13)
    result = case.check(inner, hidden)
    if inner in ("auto", "direct") and not hidden and case.rank == min(case.M.shape):
        assert result.converged or case.options["rtol"] < 1e-10, result


@on_every_route
def test_unevenly_scaled_problems_are_right_or_say_so(inner, hidden, seed):
    drawn(seed + 200, decades=(0, 2), tightest=1e-13, uneven=5 if hidden else 12).check(inner, hidden)


@on_every_route
def test_the_estimate_holds_when_the_budget_ends_a_solve(inner, hidden, seed):
    case = drawn(seed + 300, decades=(0, 4), tightest=1e-13)
    case.options["maxiter"] = 1 + seed % 20
    result = case.check(inner, hidden)
    assert result.inner == "direct" or result.inner_iterations <= case.options["maxiter"]


@pytest.mark.parametrize(("inner", "hidden"), [(inner, False) for inner in INNERS] + [("auto", True)])
def test_honesty_is_not_bought_by_declining(inner, hidden):
    """An infinite estimate would pass the two tests above."""
    uneven = [drawn(seed, (0, 2), 1e-8, uneven=1 if inner in ("cg", "amg") else 5) for seed in range(20)]
    assert sum(case.check(inner, hidden).converged for case in uneven) >= 18
    limited = [drawn(seed, (0, 1), 1e-13) for seed in range(20)]
    for case in limited:
        case.options["maxiter"] = 15
    assert sum(np.isfinite(case.check(inner, hidden).error_estimate).all() for case in limited) >= 16


@on_every_route
def test_the_estimate_holds_for_any_mu(inner, hidden, seed):
    case = drawn(seed + 400, decades=(0, 4), tightest=1e-13)
    case.options |= {"mu": 10.0 ** (1.5 * (seed % 12)) / np.linalg.norm(case.M, 2) ** 2, "maxiter": 15}
    case.check(inner, hidden)


@on_every_route
def test_damped_problems_are_right_or_say_so(inner, hidden, seed):
    case = drawn(seed + 500, decades=(0, 11), tightest=1e-10)
    size = case.M.shape[1]
    damp = np.linalg.norm(case.M, 2) * 10.0 ** (2 - seed % 12)
    x0 = case.options.get("x0", np.zeros((size, *case.d.shape[1:])))
    answer = precise_solution(np.vstack([case.M, damp * np.eye(size)]), np.r_[case.d, damp * x0])
    result = attempt(case.given(hidden), case.d, inner=inner, damp=damp, **case.options)
    assert_honest(result, answer, case.options["rtol"], uncertainty=2 * EPS)
    assert result.converged or seed % 12 > 3, result


@on_every_route
def test_truncated_problems_are_right_or_say_so(inner, hidden, seed):
    case, gap = drawn(seed + 600, decades=(0, 2), tightest=1e-10), 10.0 ** (3 + seed % 4)
    U, values, Vh = np.linalg.svd(case.M, full_matrices=False)
    case.rank = 1 + seed % case.rank
    values[case.rank :] /= gap
    case.M = (U * values) @ Vh
    case.options["rcond"] = values[case.rank - 1] / values[0] / gap**0.5
    result = case.check(inner, hidden)
    assert result.converged or case.options["rtol"] < 1e-5, result


@on_every_route
def test_small_whole_number_matrices_converge(inner, hidden, seed):
    """Exact zeros, repeated singular values and empty lines, which random real entries never have."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 16, 2)
    M = rng.integers(-3, 4, shape) * (rng.random(shape) < 2 / shape.min()) + np.eye(*shape)
    M = [M, M.T @ M, M[: shape.min(), : shape.min()] + M[: shape.min(), : shape.min()].T][seed % 3]
    case = Case(M, normal(rng, len(M)), np.linalg.matrix_rank(M), {"rtol": 1e-6})
    assert case.check(inner, hidden).converged


@pytest.mark.parametrize("rtol", [1e-10, 1e-13])
@pytest.mark.parametrize("seed", [2118, 10102, 10116, 10118])
def test_preconditioned_cg_does_not_run_on_past_its_rounding_floor(seed, rtol):
    """There it would diverge, and a rule relative to the step would accept the wreck."""
    case = drawn(seed, decades=(2, 12), tightest=1e-13)
    case.options["rtol"] = rtol
    case.check("amg", hidden=False)


@pytest.mark.parametrize("hidden", [False, True], ids=["matrix", "operator"])
@pytest.mark.parametrize("inner", INNERS)
@pytest.mark.parametrize("tiny", [1e-5, 1e-9, 1e-12])
@pytest.mark.parametrize(
    ("shape", "rank", "hermitian"),
    [((24, 16), 16, False), ((16, 24), 16, False), ((16, 16), 13, False), ((16, 16), 15, True)],
    ids=["tall", "wide", "deficient", "semidefinite"],
)
def test_a_tiny_singular_value_that_the_data_barely_touches(shape, rank, hermitian, tiny, inner, hidden):
    """Leaving it out changes the residual by next to nothing, and x by a quarter."""
    M = with_singular_values(SPECTRA["one small"](rank, 1 / tiny), shape, hermitian=hermitian)
    d = M @ np.linalg.svd(M).Vh[:rank].sum(axis=0)
    result = Case(M, d, rank, {"rtol": 1e-2}).check(inner, hidden)
    assert result.converged or tiny < 1e-5, result


@pytest.mark.parametrize("inner", ["auto", "direct"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(
    ("shape", "hermitian"),
    [((9, 5), False), ((5, 9), False), ((6, 6), False), ((6, 6), True)],
    ids=["tall", "wide", "square", "definite"],
)
def test_full_rank_reaches_rtol_at_condition_1e12(shape, hermitian, spectrum, dtype, inner):
    M = with_singular_values(SPECTRA[spectrum](min(shape), 1e12), shape, dtype, hermitian=hermitian)
    D = np.column_stack([normal(1, shape[0], dtype), M @ normal(2, shape[1], dtype)])
    answer = precise_solution(M, D, number=Fraction)
    assert_solved(px.lstsq(M, D, inner=inner, rtol=1e-10), answer, 1e-10, uncertainty=EPS)


@pytest.mark.parametrize("inner", INNERS)
@pytest.mark.parametrize("seed", range(12))
def test_sparse_problems_large_enough_for_multigrid_converge(seed, inner):
    """Grids with random weights, phases and cut edges, which leave pieces and isolated nodes."""
    rng = np.random.default_rng(seed)
    G = grid_gradient(*rng.integers(13, 17, 2), seed=seed)
    G = G[rng.random(G.shape[0]) > rng.choice([0, 0.3])]
    if seed % 4 == 3:
        G = G @ sp.diags_array(np.exp(1j * rng.uniform(0, 0.5, G.shape[1])))
    M = [G, G.conj().T, G.conj().T @ G][seed % 3] * 10 ** rng.uniform(-20, 20)
    d, rtol = normal(rng, M.shape[0], M.dtype), rng.choice([1e-3, 1e-6, 1e-8])
    assert_solved(px.lstsq(M, d, inner=inner, rtol=rtol), dense_pinv(M) @ d, rtol, uncertainty=1e-12)


def with_jumps(seed):
    """A grid whose edge weights are powers of two, so that a whole-number x gives exact data."""
    rng = np.random.default_rng(seed)
    G = grid_gradient(*(rng.integers(16, 28, 2) if rng.random() < 0.7 else rng.integers(6, 9, 3)))
    edges, nodes = G.shape
    patches = rng.integers(0, rng.choice([1, 4, 10]), edges).repeat(rng.choice([1, 50]))[:edges]
    G = sp.csr_array(sp.diags_array(2.0**patches) @ G)
    x = rng.integers(-9, 10, nodes) + rng.choice([0, 8]) * np.arange(nodes)
    x = x - x.mean().round()
    x[: abs(int(x.sum()))] -= np.sign(x.sum())
    misfit = rng.choice([0, 1, 1024])
    if seed % 3 == 0:
        return G, G @ x, x
    if seed % 3 == 1:
        return G.T, G.T @ (G @ x) + misfit, G @ x
    return G.T @ G, G.T @ (G @ x) + misfit, x


@pytest.mark.parametrize("inner", INNERS)
@pytest.mark.parametrize("seed", range(12))
def test_grids_with_jumps_are_right_or_say_so(seed, inner):
    M, d, answer = with_jumps(seed)
    rtol = [1e-2, 1e-5, 1e-8, 1e-12][seed % 4]
    result = attempt(M, d, inner=inner, rtol=rtol)
    assert_honest(result, answer, rtol)
    assert result.converged or inner == "cg" or rtol < 1e-8, result


@pytest.mark.parametrize("seed", [50101, 50484, 50664, 51284, 51468, 51597, 51943, 52255, 52538])
def test_the_estimate_counts_what_rounding_left_of_zero_singular_values(seed):
    """Dropping them in other units gives another answer, by up to ε times the condition number."""
    drawn(seed, decades=(8, 13), tightest=1e-13).check(["auto", "direct"][seed % 2], hidden=False)
