"""Whatever happens on one rank, all ranks end the call alike. A deadlock shows as the job's timeout."""

import gc
import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from builders import dense_pinv, grid_gradient, neumann, normal
from mpi.spread import LAST, WORLD, OnlyMult, assert_solved, attempt, mat, share, shell, vec, whole
from petsc4py import PETSc

import proxinv_sparse as px
from proxinv_sparse._algebra.distributed import ranks
from proxinv_sparse._runtime import clock

M, d = neumann(9, 8, seed=0), normal(0, 72)
ANSWER = dense_pinv(M) @ d


def space(size):
    held = range(size)[share(size)]
    return ranks.Ranks(WORLD, (size, size), held, held)


def test_random_vectors_do_not_depend_on_the_ranks():
    size, everything = 20_000, range(20_000)
    alone = ranks.Ranks(WORLD, (size, size), everything, everything).random(size, 2, np.dtype(float), "s")
    assert np.array_equal(space(size).random(size, 2, np.dtype(float), "s"), alone[share(size)])
    assert np.unique(alone).size == alone.size and alone.std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("shape", [(40, 5), (3, 5), (7, 7)])
def test_a_tall_svd_keeps_small_values_and_orthogonal_vectors(shape):
    X = normal(0, shape) * np.logspace(0, -14, shape[1]) @ np.linalg.qr(normal(1, shape[1:] * 2))[0]
    U, values, Vh = space(shape[0]).svd(X[share(shape[0])])
    U = np.vstack(WORLD.allgather(U))
    assert abs(U * values @ Vh - X).max() < 1e-14 and abs(U.T @ U - np.eye(min(shape))).max() < 1e-14


class Failing(OnlyMult):
    fails_at, error = np.inf, KeyError("no such mesh")

    def mult(self, mat, x, y):
        super().mult(mat, x, y)
        if LAST and self.products == self.fails_at:
            if self.error is None:
                y.array[0] = np.nan
            else:
                raise self.error


@pytest.mark.parametrize("product", [1, 2, 4, 9, 60])
@pytest.mark.parametrize(
    "error", [KeyError("no such mesh"), MemoryError(), KeyboardInterrupt(), None], ids=repr
)
def test_a_shell_that_fails_on_one_rank(product, error):
    A = shell(M, Failing)
    context = A.getPythonContext()
    context.fails_at, context.error = product, error
    with pytest.raises(ValueError if error is None else type(error)) as caught:
        px.lstsq(A, vec(d))
    assert error is not None or "M.mult returned NaN" in str(caught.value)
    assert error is None or LAST or caught.value.__notes__ == [f"Raised on rank {WORLD.size - 1}."]


def test_an_inverse_still_serves_after_a_failure():
    P = px.pinv(A := shell(M, Failing))
    A.getPythonContext().fails_at = 20
    with pytest.raises(KeyError):
        P.solve(vec(d))
    assert_solved(P.solve(vec(d)), ANSWER)


B = grid_gradient(9, 8)[[0, 1, 0]]
SADDLE = sp.block_array([[2e11 * M, B.T], [B, None]])


@pytest.mark.parametrize("matrix", [M, SADDLE, B], ids=["semidefinite", "saddle", "wide"])
def test_memory_that_runs_out_on_one_rank_at_any_point(matrix, monkeypatch):
    A, load, meet = mat(matrix), vec(normal(0, matrix.shape[0])), ranks.meet

    def failing(*arguments):
        if next(calls) == last and LAST:
            raise MemoryError
        return meet(*arguments)

    monkeypatch.setattr(ranks, "meet", failing)
    calls, last = itertools.count(), -1
    px.lstsq(A, load)
    for last in np.unique(np.geomspace(1, next(calls), 25).astype(int)) - 1:  # noqa: B007
        calls = itertools.count()
        with pytest.raises(MemoryError):
            px.lstsq(A, load)


def test_a_callback_on_one_rank_alone():
    steps = []
    result = px.lstsq(mat(M), vec(d), callback=steps.append if LAST else None)
    assert not LAST or np.array_equal(steps[-1].x.array, result.x.array)

    def unpicklable(step):
        raise OSError(lambda: None)

    with pytest.raises(OSError if LAST else RuntimeError):
        px.lstsq(mat(M), vec(d), callback=unpicklable if LAST else None)


@pytest.mark.parametrize("looks", [0, 3, 12, 25])
def test_a_clock_that_runs_out_on_one_rank(looks, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(clock, "now", lambda: 1e6 * (LAST and next(ticks) > looks))
    result = attempt(mat(M), vec(d), max_time=100.0, rtol=1e-13, inner="cg")
    assert WORLD.allgather(result.status) == [px.Status.BUDGET_EXHAUSTED] * WORLD.size


def test_falling_short_warns_or_raises_on_every_rank():
    P = px.pinv(mat(M), maxiter=1, inner="cg")
    with pytest.warns(px.ConvergenceWarning):
        assert P.solve(vec(d)).status is px.Status.BUDGET_EXHAUSTED
    with pytest.raises(px.ConvergenceError):
        P @ vec(d)


def test_bad_input_on_one_rank():
    A, spoilt = mat(M), M.tolil()
    spoilt[71, 71] = np.inf
    for arguments, options, error, words in [
        ((A, vec(np.r_[d[:-1], np.nan])), {}, ValueError, "d contains NaN"),
        ((mat(spoilt), vec(d)), {}, ValueError, "M contains infinity"),
        ((A, [vec(d), d][LAST]), {}, TypeError, "d must be a Vec or a dense Mat"),
        ((A, vec(d)), {"rtol": -1.0 if LAST else 1e-8}, ValueError, "rtol must be between"),
        ((A, vec(d)), {"rtl": 1} if LAST else {}, TypeError, "unknown option 'rtl'"),
        ((A, vec(d[1:])), {}, ValueError, "d has 71 rows"),
        ((A, vec(d)), {"x0": vec(d[1:])}, ValueError, "x0 has 71 rows"),
        ((A, A), {}, TypeError, "not a Mat of type"),
        ((A, PETSc.Vec()), {}, ValueError, "d was never created"),
        ((mat(SADDLE), vec(np.ones(75))), {"structure": "psd"}, ValueError, "both signs"),
        ((shell(M), vec(d)), {"inner": "direct"}, ValueError, "needs entries, and M is a shell"),
        ((PETSc.Mat().createAIJ(72, nnz=1), vec(d)), {}, ValueError, "M is not assembled"),
    ]:
        with pytest.raises(error, match=words):
            px.lstsq(*arguments, **options)


if WORLD.size > 1:

    def test_ranks_that_disagree():
        A, even = mat(M), PETSc.Vec().createMPI(72)
        skewed = PETSc.Mat().createAIJ((A.getSizes()[0], even.getSizes()), nnz=1)
        skewed.assemble()
        for arguments, options, words in [
            ((A, vec(d)), {"rtol": 1e-3 if LAST else 1e-8}, "rtol differs between ranks"),
            ((A, vec(d)), {"x0": [vec(d), None][LAST]}, "x0 differs between ranks"),
            ((A, [vec(d), vec(d[:, None])][LAST]), {}, "d differs between ranks"),
            ((A, even), {}, "d is not laid out like M"),
            ((A, PETSc.Vec().createSeq(72, comm=PETSc.COMM_SELF)), {}, "different communicators"),
            ((skewed, vec(d)), {}, "rows and columns are laid out differently"),
        ]:
            with pytest.raises(ValueError, match=words):
                px.lstsq(*arguments, **options)

    def test_each_communicator_solves_on_its_own():
        own = sp.csr_array((1 + WORLD.rank) * M)
        A = PETSc.Mat().createAIJ(own.shape, csr=(own.indptr, own.indices, own.data), comm=PETSc.COMM_SELF)
        for _ in range(1 + LAST):
            x = px.lstsq(A, PETSc.Vec().createWithArray(d, comm=PETSc.COMM_SELF)).x.array
        assert np.linalg.norm((1 + WORLD.rank) * x - ANSWER) <= 1e-8 * np.linalg.norm(ANSWER)

    def test_no_rank_holds_a_whole_vector():
        """Rank 0 has a hundredth of the rows. PETSc's own memory is measured by the benchmark."""
        size = 60_000
        ends = np.r_[0, np.linspace(size // 100, size, WORLD.size).astype(int)]
        rows = sp.csr_array(neumann(200, 300))[ends[WORLD.rank] : ends[WORLD.rank + 1]]
        A = PETSc.Mat().createAIJ([(rows.shape[0], size)] * 2, csr=(rows.indptr, rows.indices, rows.data))
        load = A.createVecLeft()
        load.setArray(normal(WORLD.rank, rows.shape[0]))
        px.lstsq(A, load, rtol=1e-3)
        tracemalloc.start()
        assert px.lstsq(A, load, rtol=1e-3).nullity == 1
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert WORLD.bcast(peak) < 8 * size


@pytest.mark.parametrize(
    "options",
    [
        {"mass": M},
        {"weights": np.ones(72)},
        {"penalty": M, "damp": 1.0},
        {"damp": "gcv"},
        {"threads": 2},
        {"progress": True},
        {"preconditioner": M},
        {"null_space": np.ones(72)},
        {"mu": 1.0, "inner": "amg"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_an_option_that_is_not_covered_is_named(options):
    with pytest.raises((ValueError, TypeError), match=rf"^{next(iter(options))}\b.* when M is a Mat"):
        px.lstsq(mat(M), vec(d), **options)


def test_a_method_that_is_not_covered_is_named():
    P = px.pinv(A := mat(M))
    for name in ("toarray", "columns", "diagonal", "entries", "variances", "save", "to_dask", "blocks"):
        with pytest.raises(AttributeError, match=f"{name} is not covered"):
            getattr(P, name)()
    with pytest.raises(TypeError, match="pickling is not covered"):
        pickle.dumps(P)
    with pytest.raises(TypeError, match="proximal_steps is not covered"):
        px.proximal_steps(A, vec(d))
    with pytest.raises(ValueError, match="the new M has shape"):
        P.update(mat(B))


def test_the_callers_objects_and_options_are_left_as_they_were(database):
    database(proxinv_pc_gamg_threshold=0.01)
    A, load, start, options = mat(-3 * M), vec(d), vec(d), PETSc.Options().getAll()
    states = [one.stateGet() for one in (A, load, start)]
    px.lstsq(A, load, x0=start)
    assert [one.stateGet() for one in (A, load, start)] == states and PETSc.Options().getAll() == options
    assert np.array_equal(A.getValuesCSR()[2], mat(-3 * M).getValuesCSR()[2]) and np.array_equal(
        whole(load), d
    )
    assert not A.getNullSpace() and not A.getNearNullSpace() and not A.getOptionsPrefix()


def test_lstsq_lets_go_of_all_that_it_held():
    A, load = shell(M), vec(d)
    near = mat(M)
    gc.disable()
    try:
        before = A.getRefCount(), near.getRefCount()
        px.lstsq(A, load, preconditioner=near)
        assert (A.getRefCount(), near.getRefCount()) == before
    finally:
        gc.enable()
