"""Run a batch on a Dask cluster whose workers see the same files under the same paths."""

import logging
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from sosboost.boosting.method import Method
from sosboost.compute.threads import budget, current_jobs
from sosboost.engine.planning.plan import Job
from sosboost.engine.results.console import Advance, say
from sosboost.engine.running.runner import Finished
from sosboost.engine.tasks.work import Loader, Outcome, Work, attempt, failure
from sosboost.errors import ImageError, SosboostError, UsageError, import_extra

_CONNECT_SECONDS = 5
_CLOSE_SECONDS = 0.7
_TICK_SECONDS = 0.2
_TICKS_PER_ROLL_CALL = 5
_QUEUED = 2000


def with_absolute_paths(method: Method) -> Method:
    """`method` with the files that it names spelled so that a worker can find them."""
    denoiser = method.denoiser
    if isinstance(denoiser, str) and denoiser.startswith("onnx:"):
        denoiser = f"onnx:{Path(denoiser.removeprefix('onnx:')).absolute()}"
    elif isinstance(denoiser, str) and denoiser.startswith("py:"):
        module, _, function = denoiser.removeprefix("py:").rpartition(":")
        if module.endswith(".py"):
            denoiser = f"py:{Path(module).absolute()}:{function}"
    params = {key: _absolute_if_file(value) for key, value in method.params.items()}
    return replace(method, denoiser=denoiser, params=params)


def _absolute_if_file(value: Any) -> Any:
    with suppress(OSError):
        if isinstance(value, str) and Path(value).suffix and Path(value).is_file():
            return str(Path(value).absolute())
    return value


def _anchored(job: Job) -> Job:
    paths = {name: getattr(job, name) for name in ("source", "output", "reference")}
    absolute: dict[str, Any] = {n: p.absolute() for n, p in paths.items() if isinstance(p, Path)}
    absolute |= {n: tuple(map(_anchored, getattr(job, n))) for n in ("context", "members")}
    return replace(job, **absolute)


def over_the_workers(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """`map`, for a job that runs on a worker. Only a few items are under way at a time."""
    from distributed import worker_client

    warnings.filterwarnings("ignore", "Sending large graph")  # a block's pixels are meant to travel
    pending: deque[Any] = deque()
    with worker_client() as client:
        for item in items:
            pending.append(client.submit(_within, current_jobs(), function, item, pure=False))
            if len(pending) > sum(client.nthreads().values()):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _within(threads: int, function: Callable[..., Any], *arguments: Any) -> Any:
    with budget(threads):
        return function(*arguments)


def _run_on_worker(work: Work, job: Job, max_pixels: int, threads: int) -> Outcome:
    return _within(threads, attempt, work, job, Loader(max_pixels), lambda *_: None)


class ClusterRunner:
    """`threads` is the budget of each image; the workers decide how many run at once."""

    def __init__(
        self, work: Work, jobs: Sequence[Job], max_pixels: int, threads: int | None, address: str
    ) -> None:
        self._dask = import_extra("distributed", "cluster", "--scheduler")
        for logger in ("distributed", "distributed.client"):  # a failure gets our one line
            logging.getLogger(logger).setLevel(logging.CRITICAL)
        self._work, self._address = work, address
        self._waiting = deque(enumerate(jobs))
        self._running: dict[int, Any] = {}
        self._fetched: SimpleQueue[tuple[int, Outcome | None]] = SimpleQueue()
        self._had_workers = False
        try:
            self._dask.comm.get_address_host(address)  # a client hangs on a malformed one
            self._client = self._dask.Client(
                address, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError, TypeError) as error:
            raise UsageError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        self._submit: Callable[[Job], Any] = lambda job: self._client.submit(
            _run_on_worker, work, _anchored(job), max_pixels, threads or 1, pure=False
        )

    def outcomes(self, advance: Advance) -> Iterator[Finished]:
        if not self._has_workers():
            logging.getLogger("sosboost").info("waiting for a worker to join %s", self._address)
        while self._waiting or self._running:
            while self._waiting and len(self._running) < _QUEUED:
                position, job = self._waiting.popleft()
                future = self._running[position] = self._submit(job)
                future.add_done_callback(partial(self._fetch, position, job))
            position, outcome = self._next_done(advance)
            del self._running[position]
            advance(1)
            yield position, outcome

    def _fetch(self, position: int, job: Job, future: Any) -> None:
        """Runs on Dask's own thread, with no time limit, as one would cancel the transfer."""
        outcome: Outcome | None
        try:
            outcome = future.result()
        except self._dask.KilledWorker:
            cause = ImageError("every worker that tried it died, perhaps short of memory")
            outcome = failure(self._work, job, cause)
        except (CancelledError, OSError):
            outcome = None
        except Exception as error:  # such as a worker that lacks sosboost
            outcome = failure(self._work, job, error)
        self._fetched.put((position, outcome))

    def _next_done(self, advance: Advance) -> Finished:
        for tick in count(1):
            try:
                position, outcome = self._fetched.get(timeout=_TICK_SECONDS)
            except Empty:
                if self._client.status != "running":
                    break
                advance(0)
                if tick % _TICKS_PER_ROLL_CALL == 0:
                    self._call_the_roll()
            else:
                if outcome is None:
                    break
                self._had_workers = True
                return position, outcome
        raise self._lost()

    def _call_the_roll(self) -> None:
        had_workers = self._had_workers
        if not self._has_workers() and had_workers:
            say(f"the last worker of {self._address} has gone; waiting for another, or for Ctrl-C")

    def _has_workers(self) -> bool:
        try:
            self._had_workers = bool(self._client.nthreads())
        except Exception:  # a closing client has no one error type
            raise self._lost() from None
        return self._had_workers

    def _lost(self) -> SosboostError:
        return SosboostError(f"lost the Dask scheduler at {self._address}")

    def stop(self) -> list[Finished]:
        fetched = [self._fetched.get() for _ in range(self._fetched.qsize())]
        with suppress(Exception):  # the scheduler may be what failed
            self._client.close(timeout=_CLOSE_SECONDS)
        running, self._running = self._running, {}
        return [(at, outcome) for at, outcome in fetched if outcome and at in running]
