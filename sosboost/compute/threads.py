"""The thread budget, and work spread over it without changing any result."""

import functools
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from importlib import import_module
from itertools import chain, islice
from threading import Event, Lock
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from sosboost.compute.progress import Listener, current_listener, listening, part
from sosboost.compute.quota import cores_in_quota

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_jobs: ContextVar[int | None] = ContextVar("jobs", default=None)
_cancel: ContextVar[Event | None] = ContextVar("cancel", default=None)


def available_cores() -> int:
    """The cores this process may use, or fewer if it has a quota of CPU time."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return min(cores, cores_in_quota() or cores)


def current_jobs() -> int:
    return _jobs.get() or available_cores()


class _SerialBlas:
    """Holds BLAS to one thread while any caller is inside, and then gives it its count back.

    Kernels are threaded over tiles. BLAS threads on top would break the budget, and their number
    would change the order of sums.
    """

    def __init__(self) -> None:
        self._lock, self._callers = Lock(), 0
        self._limited: ThreadpoolController | None = None
        self._limits = ExitStack()

    def __enter__(self) -> None:
        if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
            import_module("scipy.linalg")  # Its own BLAS would escape the limit if it loaded later.
        with self._lock:
            pools = _loaded_pools(len(sys.modules))
            if pools is not self._limited:
                self._limits.enter_context(pools.limit(limits=1, user_api="blas"))
                self._limited = pools
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limits.close()
                self._limited = None


_SERIAL_BLAS = _SerialBlas()


def serial_blas() -> AbstractContextManager[None]:
    return _SERIAL_BLAS


@functools.lru_cache(maxsize=1)
def _loaded_pools(_modules: int) -> ThreadpoolController:
    """The search takes as long as denoising a thumbnail, so it waits for the next import."""
    return ThreadpoolController()


@contextmanager
def budget(jobs: int | None, cancel: Event | None = None) -> Iterator[None]:
    """Let the calling thread's work use `jobs` threads, and stop soon after `cancel` is set.

    A given `jobs` includes BLAS.
    """
    with serial_blas() if jobs else nullcontext(), _allowance(jobs, cancel):
        yield


@contextmanager
def _allowance(jobs: int | None, cancel: Event | None) -> Iterator[None]:
    jobs_token = _jobs.set(jobs or _jobs.get())
    cancel_token = _cancel.set(cancel or _cancel.get())
    try:
        yield
    finally:
        _jobs.reset(jobs_token)
        _cancel.reset(cancel_token)


def checkpoint() -> None:
    """Pass a Ctrl-C on to work that runs outside the main thread."""
    cancel = _cancel.get()
    if cancel is not None and cancel.is_set():
        raise KeyboardInterrupt


def ordered_map(
    work: Callable[[Item], Outcome], items: Iterable[Item], is_progress: bool = False
) -> Iterator[Outcome]:
    """`map` over the thread budget, in order, with only a few results held at a time.

    A lone item keeps the whole budget for its own work. If the work `is_progress`, each item is an
    equal `part` of it, so the items are counted first and should be small. Other work is silent.
    """
    listener = current_listener()
    if listener and is_progress:
        items = list(items)
        work = functools.partial(_as_part, listener, 1 / (len(items) or 1), work)
    elif listener:
        work = functools.partial(_as_part, None, 0.0, work)
    jobs, items = current_jobs(), iter(items)
    first = list(islice(items, 2))
    items = chain(first, items)
    if jobs == 1 or len(first) < 2:
        for item in items:
            checkpoint()
            yield work(item)
        return
    cancel = _cancel.get()

    def alone(item: Item) -> Outcome:
        with _allowance(1, cancel):
            return work(item)

    pending: deque[Future[Outcome]] = deque()
    pool = ThreadPoolExecutor(jobs)
    try:
        for item in items:
            checkpoint()
            pending.append(pool.submit(alone, item))
            if len(pending) > 2 * jobs:
                yield pending.popleft().result()
        while pending:
            checkpoint()
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _as_part(
    listener: Listener | None, share: float, work: Callable[[Item], Outcome], item: Item
) -> Outcome:
    with listening(listener), part(share):
        return work(item)
