"""Compiling and loading kernels inside a host program."""

from types import SimpleNamespace

from numba.extending import overload

from proxinv_sparse._kernels.jit import kernel
from proxinv_sparse._runtime import clock
from proxinv_sparse._runtime.budget import Budget


def test_compiling_does_not_use_up_the_budget(monkeypatch, tmp_path):
    hours = [0]
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: 3600.0 * hours[0]))
    monkeypatch.setattr(clock, "_state", (None, 0.0))

    def slow_to_compile():
        pass

    @overload(slow_to_compile)
    def _():
        hours[0] += 1
        return lambda: None

    budget = Budget.starting_now(1.0)
    kernel(lambda: slow_to_compile())()
    assert hours[0] and not budget.expired()
    hours[0] += 1
    assert budget.expired()
