"""The same bits, no side effects, and one inverse under threads, forks and Ctrl-C."""

import itertools
import multiprocessing
import os
import pickle
import random
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from builders import (
    INNERS,
    UNTIDY,
    as_operator,
    assert_close,
    dense_pinv,
    grid_gradient,
    neumann,
    normal,
    sample,
)

import proxinv_sparse as px

every_inner = pytest.mark.parametrize("inner", INNERS)
LAPLACIAN = neumann(14, 14, seed=0)
MATRICES = {"Laplacian": LAPLACIAN, "gradient": grid_gradient(14, 14, seed=0)}
LOADS = normal(0, (196, 192))
# Only ends a test that would otherwise hang.
PATIENCE = 30


def bits(result):
    return result.x.tobytes(), np.asarray(result.error_estimate).tobytes(), result.history


@every_inner
@pytest.mark.parametrize("name", MATRICES)
def test_the_same_call_gives_the_same_bits_on_any_number_of_threads(name, inner):
    M = MATRICES[name]
    D = normal(0, (M.shape[0], 192))
    first, *others = (px.lstsq(M, D, inner=inner, threads=threads) for threads in (1, 1, 2, 5))
    assert all(bits(other) == bits(first) for other in others)
    assert_close(first.x, dense_pinv(M) @ D)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("inner", ["cg", "amg"])
@pytest.mark.parametrize("held", [0.0, 1e-3])
def test_one_load_on_a_second_thread_gives_the_same_bits_and_no_warning(inner, held):
    """The light unknown makes the first preconditioned residual huge."""
    body = neumann(22, 22, 22) + held * sp.eye_array(22**3)
    M = sp.block_diag([body, [[1e-7 if held else 1.0]]], format="csr")
    d = np.append(normal(0, 22**3), 30.0)
    alone, helped = (px.lstsq(M, d, inner=inner, threads=threads) for threads in (1, 2))
    assert np.array_equal(alone.x, helped.x) and alone.error_estimate == helped.error_estimate


@every_inner
def test_earlier_solves_do_not_change_the_bits_of_later_ones(inner):
    P, d = px.pinv(LAPLACIAN, inner=inner), LOADS[:, 0]
    P.solve(LOADS[:, :64], rtol=1e-12)
    P.H.solve(d)
    P.null_space()
    assert bits(P.solve(d)) == bits(px.lstsq(LAPLACIAN, d, inner=inner))


def test_another_process_gives_the_same_bits():
    script = (
        "import pickle, sys, proxinv_sparse as px; M, d = pickle.load(sys.stdin.buffer);"
        "pickle.dump([px.lstsq(M, d, inner=inner).x for inner in sys.argv[1:]], sys.stdout.buffer)"
    )
    expected = [px.lstsq(LAPLACIAN, LOADS[:, 0], inner=inner).x for inner in INNERS]
    given = pickle.dumps((LAPLACIAN, LOADS[:, 0]))
    child = subprocess.run(
        [sys.executable, "-c", script, *INNERS], input=given, capture_output=True, check=True
    )
    assert np.array_equal(pickle.loads(child.stdout), expected)


@every_inner
@pytest.mark.parametrize("untidy", UNTIDY)
def test_the_callers_arrays_are_untouched(untidy, inner):
    M, nearby = (UNTIDY[untidy](-neumann(14, 14)) for _ in range(2))
    d, x0, constant = LOADS[:, :1].copy(), LOADS[:, 1:2].copy(), np.ones((196, 1))
    given = {"x0": x0, "null_space": constant, "near_null_space": constant, "preconditioner": nearby}

    def state():
        return pickle.dumps([vars(M), d, given])

    before = state()
    for options in {}, given:
        result = px.lstsq(M, d, inner=inner, **options)
        assert not np.shares_memory(result.x, d) and not np.shares_memory(result.x, x0)
    assert state() == before


@pytest.mark.parametrize("form", [np.array, sp.csr_array, sp.coo_array])
def test_later_changes_to_the_callers_arrays_do_not_reach_a_solve(form):
    original, d, inverse = sample("wide")
    M, x0, data = form(original), np.ones(14), d.copy()
    P, steps = px.pinv(M, x0=x0), px.proximal_steps(M, data)
    for array in M.data if sp.issparse(M) else M, x0, data:
        array[...] = 7
    assert_close(P @ d, 1 + inverse @ (d - original.sum(axis=1)))
    assert_close(next(steps).x, inverse @ d, 1e-6)


@every_inner
def test_global_state_is_untouched(inner):
    def state():
        generators = pickle.dumps([np.random.get_state(), random.getstate()])  # noqa: NPY002
        return generators, np.geterr(), list(warnings.filters), dict(os.environ), threading.enumerate()

    def solve():
        for options in {}, {"near_null_space": np.ones(196)}:
            px.lstsq(LAPLACIAN, LOADS[:, :128], inner=inner, threads=2, **options)

    generators = state()[0]
    solve()  # libraries that are imported on first use may add warning filters
    before = state()
    solve()
    assert state() == before and before[0] == generators


@every_inner
@pytest.mark.parametrize("kind", ["deficient", "complex_semidefinite", "square"])
@pytest.mark.parametrize("form", [sp.csr_array, as_operator])
def test_a_caller_may_have_numpy_raise_on_every_floating_point_error(form, kind, inner):
    M, d, inverse = sample(kind)
    with np.errstate(all="raise"):
        x = px.lstsq(form(M), d, inner=inner).x
    assert_close(x, inverse @ d)


@every_inner
def test_one_inverse_serves_several_threads_from_its_first_use(inner):
    P, together = px.pinv(LAPLACIAN, inner=inner), threading.Barrier(4)

    def work(j):
        together.wait(PATIENCE)
        return (P.H if j % 2 else P).solve(LOADS[:, j])

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(work, range(12)))
    alone = px.pinv(LAPLACIAN, inner=inner)
    for j, result in enumerate(results):
        assert bits(result) == bits((alone.H if j % 2 else alone).solve(LOADS[:, j]))


def test_threads_take_turns_in_the_callers_code():
    M, _, inverse = sample("wide")
    inside, callback_inside = threading.Lock(), threading.Lock()

    def exclusive(function, lock):
        def call(argument):
            assert lock.acquire(blocking=False)
            time.sleep(1e-5)  # lets another thread in
            lock.release()
            return function(argument)

        return call

    forward, backward, seen = exclusive(M.dot, inside), exclusive(M.T.dot, inside), set()
    operator = as_operator(M, matvec=forward, matmat=forward, rmatvec=backward, rmatmat=backward)
    callback = exclusive(lambda step: seen.update(step.columns), callback_inside)
    assert_close(px.lstsq(operator, LOADS[:8], threads=3, callback=callback).x, inverse @ LOADS[:8])
    assert seen == set(range(192))


def test_a_callback_may_use_the_inverse():
    P, inner = px.pinv(LAPLACIAN), []
    P.solve(LOADS[:, :128], threads=2, callback=lambda step: inner.append(P @ LOADS[:, 0]))
    assert_close(inner[0], dense_pinv(LAPLACIAN) @ LOADS[:, 0])


def in_a_fork(work):
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(work()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of forking with threads, which is the point
        child.start()
    sender.close()
    try:
        assert receiver.poll(PATIENCE), "the child hangs"
        return receiver.recv()
    finally:
        child.kill()
        child.join()


needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="the platform cannot fork")


@needs_fork
@every_inner
def test_an_inverse_works_after_a_fork(inner):
    P = px.pinv(LAPLACIAN, inner=inner, threads=2)
    expected = P @ LOADS
    assert np.array_equal(in_a_fork(lambda: P @ LOADS), expected)


@needs_fork
@pytest.mark.parametrize("held_product", [0, 8])
def test_a_fork_while_another_thread_is_in_the_set_up(held_product):
    M, d, inverse = sample("tall")
    calls, entered, released = itertools.count(), threading.Event(), threading.Event()

    def matvec(x):
        if threading.current_thread().name.startswith("holder") and next(calls) == held_product:
            entered.set()
            released.wait(PATIENCE)
        return M @ x

    P = px.pinv(as_operator(M, matvec=matvec), inner="cg")
    with ThreadPoolExecutor(1, "holder") as pool:
        held = pool.submit(lambda: P @ d)
        try:
            assert entered.wait(PATIENCE)
            assert_close(in_a_fork(lambda: P @ d), inverse @ d)
        finally:
            released.set()
        assert_close(held.result(), inverse @ d)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("inner", ["cg", "direct"])
def test_ctrl_c_ends_a_solve_and_its_threads(inner, threads, press_ctrl_c):
    """So small a μ would take every one of the steps allowed."""
    P, steps, running = (
        px.pinv(LAPLACIAN, inner=inner, threads=threads),
        itertools.count(),
        threading.enumerate(),
    )
    with pytest.raises(KeyboardInterrupt):
        P.solve(LOADS, mu=1e-6, maxiter=10_000, callback=lambda _: next(steps) == 10 and press_ctrl_c())
    assert next(steps) < 1000
    assert threading.enumerate() == running
    assert_close(P @ LOADS[:, 0], dense_pinv(LAPLACIAN) @ LOADS[:, 0])


def test_an_error_in_one_block_ends_the_others():
    """The first block would go on for long, and its result is the one that is awaited."""
    steps = itertools.count()

    def callback(step):
        next(steps)
        if step.columns[0] > 0:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        px.lstsq(LAPLACIAN, LOADS[:, :128], mu=1e-6, maxiter=10_000, threads=2, callback=callback)
    assert next(steps) < 1000


def test_leaving_blocks_early_ends_the_threads():
    running = threading.enumerate()
    for _ in px.pinv(LAPLACIAN, threads=2).blocks():
        assert len(threading.enumerate()) > len(running)
        break
    assert threading.enumerate() == running
