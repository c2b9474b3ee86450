"""Blocks of columns as Dask tasks. Scheduling, retries and recovery from lost workers are Dask's."""

import operator
import pickle
import secrets
import threading
import warnings
from collections.abc import Generator
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from numpy import ndarray

from ..._io.store import Store
from ..._runtime.extras import import_extra
from ..pickles import resolved
from ..result import ConvergenceError
from ..view import View
from .filling import Order, Written, filled

# A task must outweigh the scheduler's millisecond or so, yet leave every thread several to balance with.
_TASK_COLUMNS, _TASKS_PER_THREAD = 128, 8
_CHUNK_COLUMNS, _MOST_CHUNK_BYTES = 64, 2**27
_RETRIES = 2

# Dask may spill or drop a worker's copy of a parcel between tasks. The latest set-up must outlast that.
_latest: dict[str, Any] = {}
_unpacking = threading.Lock()


class Parcel:
    """P on its way to the workers: one key of the graph, on which all tasks depend.

    Unlike scattered data it survives the loss of every worker. It travels as bytes, which the scheduler
    never opens and each worker opens once, so that the worker's tasks share one set-up.
    P is a `View`, or a `PseudoInverse` where users may store the pickle.
    """

    def __init__(self, P: Any, name: str = "", packed: bytes | None = None) -> None:
        self._P, self._packed = P, packed
        self.name = name or f"proxinv-operator-{secrets.token_hex(16)}"

    def packed(self) -> bytes:
        if self._packed is None:
            try:
                self._packed = _dask("cloudpickle").dumps(self._P)
            except (TypeError, pickle.PicklingError) as error:
                raise TypeError(
                    f"M and the options must be picklable to reach the workers: {error}"
                ) from error
        return self._packed

    def opened(self) -> View:
        with _unpacking:
            if self._P is None:
                if self.name not in _latest:
                    _latest.clear()
                    _latest[self.name] = pickle.loads(self.packed())
                self._P = _latest[self.name]
            return self._P if isinstance(self._P, View) else self._P._view

    def __call__(self, picked: ndarray) -> ndarray:
        return _solve_chunk(picked, self)

    def __reduce__(self) -> tuple[Any, ...]:
        return resolved("PseudoInverse")._parcel, (self.name, self.packed())

    def delayed(self) -> Any:
        return _dask("dask").delayed(self, name=self.name, traverse=False)


def _dask(module: str) -> ModuleType:
    return import_extra(module, "dask", "Running on Dask")


class Cluster:
    """Fills a store through a Dask client. Only error estimates come back from the workers."""

    def __init__(self, client: Any, P: View) -> None:
        if not isinstance(client, _dask("distributed").Client):
            raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
        if client.asynchronous:
            raise TypeError("client must not be asynchronous")
        self._client, self._parcel = client, Parcel(P)
        self._parcel.packed()  # fails, if it must, before the store is touched

    def _batches(self, store: Store, blocks: list[int]) -> list[list[int]]:
        threads = max(sum(self._client.nthreads().values()), 1)
        size = max(
            min(_TASK_COLUMNS // store.array.layout.width, len(blocks) // (_TASKS_PER_THREAD * threads)), 1
        )
        return [blocks[start : start + size] for start in range(0, len(blocks), size)]

    def finished(self, store: Store, blocks: list[int]) -> list[ndarray | None]:
        batches = self._batches(store, blocks)
        futures = self._client.map(partial(_check_blocks, store), batches, pure=False, retries=_RETRIES)
        return [found for batch in self._client.gather(futures) for found in batch]

    def filled(self, order: Order, blocks: dict[int, ndarray]) -> Generator[Written, None, None]:
        if not blocks:
            return
        client = self._client
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # it is the operator, and goes once
            parcel = client.submit(_as_it_is, self._parcel, key=self._parcel.name)
        tasks = [
            _Task(order, {b: blocks[b] for b in batch}) for batch in self._batches(order.store, list(blocks))
        ]
        futures = client.map(_save_blocks, tasks, parcel=parcel, pure=False, retries=_RETRIES)
        try:
            for future in _dask("distributed").as_completed(futures, loop=client.loop):
                yield from future.result()
        finally:
            with suppress(OSError, RuntimeError):  # a lost scheduler must not hide the first error
                client.cancel([*futures, parcel])
                client.run(_forget, self._parcel.name, on_error="ignore")


class _Task:
    """A plain class, because Dask searches dictionaries and dataclasses for futures."""

    def __init__(self, order: Order, blocks: dict[int, ndarray]) -> None:
        self.order, self.blocks = order, blocks


def _as_it_is(parcel: Parcel) -> Parcel:
    return parcel


def _forget(name: str) -> None:
    _latest.pop(name, None)


def _check_blocks(store: Store, blocks: list[int]) -> list[ndarray | None]:
    store.require_in_place()
    return [store.finished(block) for block in blocks]


def _save_blocks(task: _Task, parcel: Parcel) -> list[Written]:
    # A task that Dask runs again, after an error or a worker's death, finds some of its blocks done.
    found = zip(task.blocks, _check_blocks(task.order.store, list(task.blocks)), strict=True)
    done = {block: Written(block, estimates) for block, estimates in found if estimates is not None}
    P, rest = parcel.opened(), {block: picked for block, picked in task.blocks.items() if block not in done}
    return [*done.values(), *filled(P, task.order, rest, P.settings.threads or 1)]


def lazy_array(inverse: Any) -> Any:
    """Of a `PseudoInverse` that nobody will update. The graph names nothing of ours but that class."""
    parcel = Parcel(inverse)
    P = parcel.opened()
    array, (rows, count), dtype = _dask("dask.array"), P.shape, P.column_dtype
    if 0 in P.shape:
        return array.zeros(P.shape, dtype=dtype)
    width = int(np.clip(_MOST_CHUNK_BYTES // (rows * dtype.itemsize), 1, _CHUNK_COLUMNS))
    places = array.arange(count, chunks=width)
    return array.map_blocks(
        operator.call,
        parcel.delayed(),
        places,
        name=parcel.name.replace("operator", "columns"),
        new_axis=0,
        chunks=((rows,), *places.chunks),
        meta=np.empty((0, 0), dtype),
    )


def _solve_chunk(picked: ndarray, parcel: Parcel) -> ndarray:
    P = parcel.opened()
    result = P.unit_job(picked, P.shape[1], threads=P.settings.threads or 1, progress=False).result()
    if not result.converged:
        raise ConvergenceError(result)
    return result.x
