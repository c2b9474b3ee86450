"""Fixtures that the tests of several layers share."""

import signal
import threading

import pytest

from proxinv_sparse._factors import elimination
from proxinv_sparse._factors.elimination import BACKENDS
from proxinv_sparse._factors.matched import Matched
from proxinv_sparse._factors.superlu import SuperLU
from proxinv_sparse._solvers import factors, rules
from proxinv_sparse._solvers.square_krylov import KrylovOnMatrix

pytest.register_assert_rewrite("builders")


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        metafunc.parametrize("backend", BACKENDS, indirect=True, ids=lambda backend: backend.__name__)


@pytest.fixture
def backend(request, monkeypatch):
    """Each back end in turn is the only one, but for SuperLU's help where it cannot pivot."""
    helpers = () if request.param is SuperLU else (SuperLU,)
    monkeypatch.setattr(elimination, "BACKENDS", (request.param, *helpers))
    return request.param


def _wrap_factors(monkeypatch, wrapper):
    for kind in (kind for kind in BACKENDS if kind is not Matched):  # which calls another
        monkeypatch.setattr(kind, "factor", lambda *args, factor=kind.factor: wrapper(factor, *args))


@pytest.fixture
def only_krylov_on_the_matrix(monkeypatch):
    """No factor and no CG, so that small problems reach MINRES, QMR and BiCGStab."""
    suited = rules._suited
    monkeypatch.setattr(rules, "_factors", lambda system: iter(()))
    monkeypatch.setattr(rules, "_on_normal_equations", lambda system, is_usual: iter(()))
    monkeypatch.setattr(
        rules,
        "_suited",
        lambda *args, **options: (one for one in suited(*args, **options) if isinstance(one, KrylovOnMatrix)),
    )


@pytest.fixture
def factors_made(monkeypatch):
    """The size of each matrix that any back end has factored."""
    sizes = []
    _wrap_factors(monkeypatch, lambda factor, *args: sizes.append(args[1].shape[0]) or factor(*args))
    return sizes


@pytest.fixture
def failing_factors(monkeypatch):
    """Every factorisation runs out of memory. The list has an entry for each attempt."""
    attempts = []

    def fail(factor, *args):
        attempts.append(args[1].shape)
        raise MemoryError

    _wrap_factors(monkeypatch, fail)
    monkeypatch.setattr(factors, "pivoted_factor", lambda *args, **_: fail(None, None, *args))
    return attempts


@pytest.fixture
def press_ctrl_c():
    """Callable from any thread. A shell may have started the tests with the signal ignored."""
    if not hasattr(signal, "pthread_kill"):
        pytest.skip("the platform cannot signal a thread")
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    signal.signal(signal.SIGINT, handler)
