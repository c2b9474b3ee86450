import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import proxinv_sparse as px

TURNS = {
    "P": (lambda P: P, lambda R: R),
    "P.H": (lambda P: P.H, lambda R: R.conj().T),
    "P.T": (lambda P: P.T, lambda R: R.T),
    "P.H.T": (lambda P: P.H.T, lambda R: R.conj()),
}


def assert_close(found, expected, R):
    assert np.shape(found) == np.shape(expected)
    assert np.all(abs(found - expected) <= 1e-8 * np.linalg.norm(R, 2))


@pytest.mark.parametrize("turn", TURNS)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(150, 70), (70, 150), (80, 80)])
def test_parts_match_the_dense_inverse(deficient, shape, dtype, turn):
    M, R = deficient(*shape, dtype)
    P, R = TURNS[turn][0](px.pinv(M)), TURNS[turn][1](R)
    many, few = np.random.default_rng(0).integers(70, size=300), np.arange(300) % 3
    assert_close(P.toarray(), R, R)
    assert_close(P.diagonal(), R.diagonal(), R)
    assert_close(P.entries(many, few), R[many, few], R)
    assert_close(P.entries(few, many), R[few, many], R)


@pytest.mark.parametrize(
    "index",
    [
        (3, 5),
        (-1, [0, -2, 7, 7]),
        np.ix_([4, 1], [9, 2, 300]),
        (slice(2, 9, 3), slice(None, 4)),
        (slice(None), 6),
        (2, slice(None, None, -50)),
        (slice(3), [[1, 2], [3, 4]]),
        ([[1, 2], [3, 4]], slice(3)),
        (np.arange(40) < 2, [5, 6]),
        (np.array([1, 2], np.uint8), np.array([3, 4], np.uint64)),
        ([], []),
    ],
)
def test_entries_index_as_numpy_does(tall, index):
    M, R = tall
    assert_close(px.pinv(M).entries(*index), R[tuple(index)], R)


@pytest.mark.parametrize(
    ("index", "error", "words"),
    [
        (([40], [0]), IndexError, "rows holds 40"),
        (([0], [-321]), IndexError, "cols holds -321"),
        (([0.5], [0]), TypeError, "rows must be integers"),
        (([0, 1], [0, 1, 2]), ValueError, "np.ix_"),
    ],
)
def test_bad_indices_are_named(tall, index, error, words):
    with pytest.raises(error, match=words):
        px.pinv(tall[0]).entries(*index)


@pytest.mark.parametrize(
    ("part", "solves"),
    [
        (lambda P: P.toarray(), 40),
        (lambda P: P.T.toarray(), 40),
        (lambda P: P.diagonal(), 40),
        (lambda P: P.entries([1, 2] * 100, np.arange(200)), 2),
        (lambda P: P.entries(np.arange(39), [7, 8, 9] * 13), 3),
    ],
)
def test_the_cheaper_side_is_solved_for(tall, solved_widths, part, solves):
    part(px.pinv(tall[0]))
    assert sum(solved_widths) == solves


def test_rows_of_an_operator_and_of_a_damped_inverse(tall):
    M, R = tall
    assert_close(px.pinv(aslinearoperator(M)).toarray(), R, R)
    A = M.toarray()
    damped = np.linalg.solve(A.T @ A + 0.25 * np.eye(40), A.T)
    assert_close(px.pinv(M, damp=0.5).toarray(), damped, damped)


def test_rows_of_a_weighted_inverse(deficient):
    M, _ = deficient(30, 30)
    root = np.linspace(1, 3, 30)
    R = np.linalg.pinv(M.toarray() / np.outer(root, root), 1e-12) / np.outer(root, root)
    assert_close(px.pinv(M, mass=sp.diags_array(root**2)).entries(0, slice(None)), R[0], R)


def test_a_start_is_kept_off_the_rows(tall):
    M, R = tall
    x0 = np.arange(40) * (1 + 1j)
    nearest = R + (x0 - R @ (M @ x0))[:, None]
    P = px.pinv(M, x0=x0)
    assert_close(P.toarray(), nearest, nearest)
    assert_close(P.entries(0, [1, 2, 3]), nearest[0, 1:4], nearest)


@pytest.mark.parametrize("stop", [{"noise": 1.5}, {"gtol": 0.5, "mu": 0.01}, {"xtol": 1e-3, "mu": 0.01}])
def test_an_early_stop_is_kept_off_the_rows(deficient, stop):
    M, R = deficient(24, 8)
    P = px.pinv(M, **stop)
    by_columns = P.solve(np.eye(24)).x
    assert abs(by_columns - R).max() > 1e-4
    assert_close(P.toarray(), by_columns, R)
    assert_close(P.entries(0, slice(None)), by_columns[0], R)


@pytest.mark.parametrize(
    ("part", "shape"),
    [
        (lambda P: P.toarray(), (40, 320)),
        (lambda P: P.diagonal(), (40,)),
        (lambda P: P.entries(0, [1, 2]), (2,)),
    ],
)
def test_a_shortfall_raises_with_the_best_values(tall, part, shape):
    with pytest.raises(px.ConvergenceError) as caught:
        part(px.pinv(tall[0], inner="cg", maxiter=1))
    assert caught.value.result.x.shape == shape
    assert caught.value.result.status is px.Status.BUDGET_EXHAUSTED


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (3, 2)])
def test_empty_and_zero_matrices(shape):
    P = px.pinv(sp.csr_array(shape))
    assert np.array_equal(P.toarray(), np.zeros(shape[::-1]))
    assert np.array_equal(P.diagonal(), np.zeros(min(shape)))


@pytest.mark.parametrize(
    "part",
    [
        lambda P: P.toarray(),
        lambda P: P.columns(slice(None)),
        lambda P: P.entries(slice(None), slice(None)),
        lambda P: P @ sp.eye_array(P.shape[1]),
    ],
)
def test_an_output_too_large_for_memory_is_refused(solved_widths, part):
    with pytest.raises(MemoryError, match=r"2000000 x 2000000 .* needs \d+ TB.*blocks.*save"):
        part(px.pinv(sp.eye_array(2_000_000)))
    assert not solved_widths


@pytest.mark.parametrize("task", ["entries", "save"])
def test_memory_does_not_grow_with_the_columns(task, tmp_path):
    size = 3000
    P = px.pinv(
        sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)), threads=1, inner="cg"
    )

    def peak(count):
        tracemalloc.start()
        try:
            if task == "entries":
                P.entries(np.arange(count), np.arange(count))
            else:
                P.save(tmp_path / "inverse.npy", columns=slice(count), force=True)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    P.columns(slice(128))
    few, many = peak(128), peak(1280)
    assert many - few < 0.1 * 8 * size * (1280 - 128)
