"""Fixtures for the solver's tests."""

import signal
import threading

import pytest

pytest.register_assert_rewrite("solver.builders")


@pytest.fixture
def press_ctrl_c():
    """Callable from any thread. A shell may have started the tests with the signal ignored."""
    if not hasattr(signal, "pthread_kill"):
        pytest.skip("the platform cannot signal a thread")
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    signal.signal(signal.SIGINT, handler)
