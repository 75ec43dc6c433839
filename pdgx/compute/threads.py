"""Threads for the compiled kernels, which release the interpreter lock."""

import collections
import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import Any

from threadpoolctl import ThreadpoolController

from pdgx.clock import STOPS

_SINGLE = ContextVar("single", default=False)
_PLENTY = 2
"""Items for each thread that keep it busy although they take unequal times."""


@contextlib.contextmanager
def single_thread() -> Iterator[None]:
    """Keep the kernels on the calling thread, for callers that run several simulations side by side."""
    token = _SINGLE.set(True)
    try:
        yield
    finally:
        _SINGLE.reset(token)


def thread_count() -> int:
    """The cores that this process may use, unless NUMBA_NUM_THREADS or OMP_NUM_THREADS asks for fewer."""
    if _SINGLE.get():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("NUMBA_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or ""
    return max(min(int(asked), cores), 1) if asked.isdigit() else cores


def ordered_map(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """`map` on threads, with few results waiting at any time. If the caller stops, so do the threads at their next
    tick.

    Each call sees the caller's context. Where there are items enough for all threads, maps within it stay serial.
    """
    workers, items = thread_count(), iter(items)
    ahead = collections.deque(itertools.islice(items, _PLENTY * workers))
    count, items = len(ahead), itertools.chain((ahead.popleft() for _ in range(len(ahead))), items)
    if workers == 1 or count <= 1:
        yield from map(function, items)
        return
    stop, plenty = threading.Event(), count == _PLENTY * workers

    def call(item: Any) -> Any:
        _SINGLE.set(plenty)
        STOPS.set((*STOPS.get(), stop))
        return function(item)

    waiting: collections.deque[Future[Any]] = collections.deque()
    with ThreadPoolExecutor(workers) as pool:
        try:
            for item in items:
                waiting.append(pool.submit(copy_context().run, call, item))
                if len(waiting) > _PLENTY * workers:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)


class _SerialBlas(contextlib.ContextDecorator):
    """Keeps BLAS on one thread while any simulation runs: its idle threads spin, and would starve the kernels."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    @functools.cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()
