"""Threads end with their call, and a solve does not need the main thread."""

import gc
import threading
import time
import weakref

import pytest

from proxinv_sparse._runtime import parallel
from proxinv_sparse._runtime.parallel import in_order

SPANS = [slice(start, start + 1) for start in range(20)]


def starts(threads, work=lambda span: span.start):
    return in_order(work, SPANS, threads, threading.Event())


def test_solves_after_the_main_thread_has_returned_and_at_exit(python):
    script = """
        import atexit, threading, proxinv_sparse as px
        from builders import assert_close, dense_pinv, neumann, normal

        def solve(when, inner):
            M, D = neumann(14, 14), normal(0, (196, 192))
            assert_close(px.lstsq(M, D, inner=inner, threads=2).x, dense_pinv(M) @ D)
            print(when)

        threading.Thread(target=lambda: (threading.main_thread().join(), solve("late", "cg"))).start()
        atexit.register(solve, "exit", "direct")
    """
    assert python(script) == ["late", "exit"]


@pytest.mark.parametrize("daemon", [False, True])
def test_an_unfinished_iterator_does_not_hold_up_the_exit(python, daemon):
    script = f"""
        import threading
        from proxinv_sparse._runtime.parallel import in_order
        blocks = in_order(lambda span: 7, [slice(1)] * 9, 2, threading.Event())
        thread = threading.Thread(target=lambda: print(next(blocks)), daemon={daemon})
        thread.start(), thread.join()
    """
    assert python(script) == ["7"]


@pytest.mark.parametrize("granted", [0, 1])
def test_the_work_is_done_with_as_many_threads_as_can_be_had(monkeypatch, granted):
    def start(thread, real=threading.Thread.start):
        if threading.active_count() >= most:
            raise RuntimeError("can't start new thread")
        real(thread)

    most = threading.active_count() + granted
    monkeypatch.setattr(threading.Thread, "start", start)
    assert list(starts(4)) == list(range(20))


def test_threads_work_side_by_side_and_only_a_little_ahead():
    together, begun, threads = threading.Barrier(3), [], set()

    def work(span):
        begun.append(span), threads.add(threading.current_thread())
        if span.start < 3:
            together.wait(30)
        return span.start

    for place, start in enumerate(starts(3, work)):
        assert start == place and len(begun) <= place + 5
    assert not any(thread.is_alive() for thread in threads)


def test_threads_that_left_a_slow_caller_are_replaced(monkeypatch):
    monkeypatch.setattr(parallel, "_IDLE_SECONDS", 1e-4)
    assert [start for start in starts(2) if not time.sleep(2e-3)] == list(range(20))


def test_ctrl_c_just_as_a_thread_starts(monkeypatch):
    def start(thread, real=threading.Thread.start):
        real(thread)
        raise KeyboardInterrupt

    running = threading.enumerate()
    monkeypatch.setattr(threading.Thread, "start", start)
    with pytest.raises(KeyboardInterrupt):
        list(starts(2, lambda span: time.sleep(0.05)))
    assert threading.enumerate() == running


def test_an_error_leaves_no_cycle_around_the_work():
    class Work:
        def __call__(self, span):
            raise ZeroDivisionError

    work = Work()
    watched = weakref.ref(work)
    gc.disable()
    try:
        with pytest.raises(ZeroDivisionError):
            list(starts(2, work))
        del work
        assert watched() is None
    finally:
        gc.enable()
