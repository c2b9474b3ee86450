"""Compiling and loading kernels inside a host program."""

import os
import signal
import threading
import time
from types import SimpleNamespace

import numba
import pytest
from numba.extending import overload

from proxinv_sparse._kernels.jit import kernel, strict_kernel
from proxinv_sparse._runtime import clock
from proxinv_sparse._runtime.budget import Budget

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals, forks and terminals")


def while_compiling(action, decorator=kernel):
    """A kernel that returns 7, and whose compilation does `action`."""

    def seven():
        pass

    @overload(seven)
    def _():
        action()
        return lambda: 7

    return decorator(lambda: seven())


def test_compiling_does_not_use_up_the_budget(monkeypatch):
    hours = []
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: 3600.0 * len(hours)))
    monkeypatch.setattr(clock, "_state", (None, 0.0))
    budget = Budget.starting_now(1.0)
    while_compiling(lambda: hours.append(1))()
    assert hours and not budget.expired()
    hours.append(1)
    assert budget.expired()


@posix
def test_a_signal_comes_out_after_the_compiler_has_finished():
    def interrupt(*_):
        raise KeyboardInterrupt

    def press_once():
        if not pressed:
            pressed.append(True)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
            time.sleep(0.1)

    pressed, running, usual = [], threading.enumerate(), signal.signal(signal.SIGUSR1, interrupt)
    compiled = while_compiling(press_once)
    try:
        with pytest.raises(KeyboardInterrupt):
            compiled()
    finally:
        signal.signal(signal.SIGUSR1, usual)
    assert compiled.signatures and threading.enumerate() == running
    assert compiled() == 7


@posix
def test_a_child_that_is_forked_during_a_compilation_can_compile(python):
    script = """
        import os, signal, threading, time, warnings
        from host.test_compiling import while_compiling
        warnings.simplefilter("ignore", DeprecationWarning)
        entered = threading.Event()
        slow = while_compiling(lambda: (entered.set(), time.sleep(0.3)))
        threading.Thread(target=slow).start()
        entered.wait()
        if os.fork() == 0:
            signal.alarm(120)
            print(slow(), while_compiling(list)(), flush=True)
            os._exit(0)
        print(os.wait()[1], while_compiling(list)())
    """
    assert python(script) == ["7", "7", "0", "7"]


def test_a_kernel_may_be_called_while_the_host_compiles():
    ours, seen = while_compiling(list), []
    assert while_compiling(lambda: seen.append(ours()), numba.njit)() == 7 and seen[0] == 7


def test_a_kernel_is_compiled_when_no_thread_can_be_started(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert while_compiling(list)() == 7


def test_a_strict_kernel_stays_strict_inside_another(cache_folder):
    lost = strict_kernel(lambda a, b: (a + b) - a)
    caller = kernel(lambda a, b: lost(a, b))
    caller(1e20, 1.0)
    assert "reassoc" not in lost.inspect_llvm(lost.signatures[0])


@posix
def test_a_terminal_is_told_once_and_only_of_real_compiling(python):
    script = """
        import numpy as np
        from proxinv_sparse._kernels.products import multiply_add
        rows = np.zeros(2, np.uint32), np.zeros(0, np.uint32), np.zeros(0)
        for width in 1, 2:
            X = np.ones((1, width))
            multiply_add(1, 1, rows, X, X, X, 1.0, 0.0, tuple(range(width)))
    """

    def shown():
        screen, terminal = os.openpty()
        python(script, stderr=terminal, NUMBA_CACHE_DIR="cache")
        os.write(terminal, b"$")
        text = b""
        while not text.endswith(b"$"):
            text += os.read(screen, 1000)
        os.close(screen), os.close(terminal)
        return text

    assert shown().count(b"compiling kernels") == 1
    assert shown() == b"$"
    python(script, NUMBA_CACHE_DIR="another")  # which fails on any output to its pipe


def test_a_small_problem_compiles_no_factor(python, tmp_path):
    script = """
        import proxinv_sparse as px
        from builders import assert_close, dense_pinv, grid_gradient, neumann, normal
        for M in neumann(15, 17), grid_gradient(12, 9):
            d = normal(0, M.shape[0])
            assert_close(px.lstsq(M, d).x, dense_pinv(M) @ d)
    """
    python(script, NUMBA_CACHE_DIR="cache")
    compiled = {path.name.split("-")[0] for path in (tmp_path / "cache").glob("**/proxinv-kernels-*/*")}
    assert "compensated_residual" in compiled and not compiled & {"eliminate", "factor", "forward"}


def test_small_problems_are_solved_without_the_compiler(python):
    script = """
        import warnings, numpy as np, scipy.sparse as sp, proxinv_sparse as px
        from builders import INNERS, assert_close, dense_pinv, grid_gradient, neumann, normal, sample
        warnings.simplefilter("error", RuntimeWarning)
        small = [sp.csr_array(sample(kind)[0]) for kind in ("deficient", "complex_semidefinite", "square")]
        for M in *small, grid_gradient(4, 5), 1j * grid_gradient(3, 3), neumann(9, 9):
            for inner in INNERS:
                D = normal(0, (M.shape[0], 3), M.dtype)
                assert_close(px.lstsq(M, D, inner=inner).x, dense_pinv(M) @ D)
        M, d = neumann(25, 25), normal(0, 625)
        for inner in "auto", "amg":
            assert_close(px.lstsq(M, d, inner=inner).x, dense_pinv(M) @ d)
    """
    python(script, NUMBA_DISABLE_JIT="1")
