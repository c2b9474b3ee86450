"""Fixtures for the factor back ends."""

import pytest

from proxinv_sparse._factors import elimination
from proxinv_sparse._factors.elimination import BACKENDS


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        metafunc.parametrize("backend", BACKENDS, indirect=True, ids=lambda backend: backend.__name__)


@pytest.fixture
def backend(request, monkeypatch):
    """Each back end in turn is the only one."""
    monkeypatch.setattr(elimination, "BACKENDS", (request.param,))
    return request.param


@pytest.fixture(autouse=True)
def direct_prefers_the_supernodal_factor(request, monkeypatch):
    """Small matrices go to SuperLU, which "auto" therefore tests. So "direct" is made to test the other."""
    options = getattr(getattr(request.node, "callspec", None), "params", {})
    if any(options.get(name) == "direct" for name in ("inner", "route")):
        monkeypatch.setattr(elimination, "_UNINTERRUPTED_SECONDS", 0.0)


def _wrap_factors(monkeypatch, wrapper):
    for kind in BACKENDS:
        monkeypatch.setattr(kind, "factor", lambda *args, factor=kind.factor: wrapper(factor, *args))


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
    return attempts
