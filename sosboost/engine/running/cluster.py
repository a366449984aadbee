"""Run a batch on a Dask cluster whose workers see the same files under the same paths."""

import logging
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Event
from typing import Any, NamedTuple

from sosboost import __version__
from sosboost.boosting.method import Method
from sosboost.compute.threads import budget, current_jobs
from sosboost.denoisers.names import DenoiserSpec
from sosboost.engine.planning.plan import Job
from sosboost.engine.results.console import Advance, say
from sosboost.engine.running.runner import Finished
from sosboost.engine.tasks.work import Loader, Outcome, Work, attempt, failure
from sosboost.errors import ImageError, SosboostError, UsageError, import_extra

_CONNECT_SECONDS = 5
_CLOSE_SECONDS = 0.7
_TICK_SECONDS = 0.2
_ROLL_CALL_SECONDS = 1
_DEATHS_TO_RUN_ALONE = 2
_DEATHS_TO_FAIL = 4


def with_absolute_paths(method: Method) -> Method:
    """`method` with the files that it names spelled so that a worker can find them."""
    denoiser = method.denoiser
    if isinstance(denoiser, str):
        denoiser = str(DenoiserSpec.parse(denoiser).with_absolute_path())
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


class _Cancelled(Event):
    """Set once nobody wants the result of the calling task. Dask cannot stop a task's thread."""

    def __init__(self) -> None:
        from distributed import get_worker

        super().__init__()
        worker = get_worker()
        self._task = worker.state.tasks[worker.get_current_task()]

    def is_set(self) -> bool:
        return self._task.state == "cancelled"


def _run_on_worker(work: Work, job: Job, max_pixels: int, threads: int) -> Outcome:
    try:
        with budget(None, _Cancelled()):
            return _within(threads, attempt, work, job, Loader(max_pixels), lambda *_: None)
    except KeyboardInterrupt:  # Dask would take it for the end of the whole worker.
        return failure(work, job, ImageError("it was cancelled"))


class _Attempt(NamedTuple):
    future: Any
    worker: str


class _Answer(NamedTuple):
    position: int
    future: Any
    outcome: Outcome | None
    """None if the worker or the scheduler is lost."""
    worker_died: bool = False


class ClusterRunner:
    """Gives each thread of each worker one file at a time. `threads` is the budget of each file.

    Dask cannot be left to do that. A file that shares out its blocks gives up its thread while it
    waits for them, and Dask would open the next file there. So each file is tied to a worker, and
    is handed out again from here if that worker goes.
    """

    def __init__(
        self, work: Work, jobs: Sequence[Job], max_pixels: int, threads: int | None, address: str
    ) -> None:
        self._dask = import_extra("distributed", "cluster", "--scheduler")
        for logger in ("distributed", "distributed.client"):  # a failure gets our one line
            logging.getLogger(logger).setLevel(logging.CRITICAL)
        self._work, self._jobs, self._address = work, jobs, address
        self._limits = max_pixels, threads or 1
        self._waiting = deque(range(len(jobs)))
        self._suspects: deque[int] = deque()
        self._deaths: Counter[int] = Counter()
        self._running: dict[int, _Attempt] = {}
        self._answers: SimpleQueue[_Answer] = SimpleQueue()
        self._threads_of: dict[str, int] = {}
        self._called_at = 0.0
        try:
            self._dask.comm.get_address_host(address)  # a client hangs on a malformed one
            self._client = self._dask.Client(
                address, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError, TypeError) as error:
            raise UsageError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        try:
            self._call_the_roll(refusal=UsageError)
        except SosboostError:
            self.stop()
            raise

    def outcomes(self, advance: Advance) -> Iterator[Finished]:
        if not self._threads_of:
            logging.getLogger("sosboost").info("waiting for a worker to join %s", self._address)
        while self._waiting or self._suspects or self._running:
            if time.monotonic() - self._called_at > _ROLL_CALL_SECONDS:
                self._call_the_roll()
            self._fill_threads()
            try:
                answer = self._answers.get(timeout=_TICK_SECONDS)
            except Empty:
                if self._client.status != "running":
                    raise self._lost() from None
                advance(0)
                continue
            if outcome := self._outcome_of(answer):
                advance(1)
                yield answer.position, outcome

    def _outcome_of(self, answer: _Answer) -> Outcome | None:
        """None if the file is to run again."""
        position = answer.position
        if not self._is_awaited(answer):
            return None
        self._running.pop(position)
        if answer.outcome:
            return answer.outcome
        if not answer.worker_died:
            raise self._lost()
        answer.future.cancel()
        self._deaths[position] += 1
        if self._deaths[position] == _DEATHS_TO_FAIL:
            cause = ImageError("every worker that tried it died, perhaps short of memory")
            return failure(self._work, self._jobs[position], cause)
        is_suspect = self._deaths[position] >= _DEATHS_TO_RUN_ALONE
        (self._suspects if is_suspect else self._waiting).append(position)
        return None

    def _is_awaited(self, answer: _Answer) -> bool:
        running = self._running.get(answer.position)
        return running is not None and running.future is answer.future

    def _fill_threads(self) -> None:
        """A file whose workers die may only be beside the culprit, so it runs alone at the end."""
        free = Counter(self._threads_of)
        free.subtract(attempt.worker for attempt in self._running.values())
        while self._waiting and max(free.values(), default=0) > 0:
            [(worker, _)] = free.most_common(1)
            free[worker] -= 1
            self._submit(self._waiting.popleft(), worker)
        if self._suspects and self._threads_of and not self._running:
            self._submit(self._suspects.popleft(), next(iter(self._threads_of)))

    def _submit(self, position: int, worker: str) -> None:
        task = _run_on_worker, self._work, _anchored(self._jobs[position]), *self._limits
        future = self._client.submit(*task, workers=[worker], pure=False)
        self._running[position] = _Attempt(future, worker)
        future.add_done_callback(partial(self._fetch, position))

    def _fetch(self, position: int, future: Any) -> None:
        """Runs on Dask's own thread, with no time limit, as one would cancel the transfer."""
        try:
            answer = _Answer(position, future, future.result())
        except self._dask.KilledWorker:  # It came back each time under the same address.
            answer = _Answer(position, future, None, worker_died=True)
        except (CancelledError, OSError):
            answer = _Answer(position, future, None)
        except Exception as error:
            answer = _Answer(position, future, failure(self._work, self._jobs[position], error))
        self._answers.put(answer)

    def _call_the_roll(self, refusal: type[SosboostError] = SosboostError) -> None:
        """Learn which workers there are, and refuse a new one that has another sosboost."""
        try:
            present = self._client.nthreads()
            new = [worker for worker in present if worker not in self._threads_of]
            versions = self._versions_on(new) if new else {}
        except Exception:  # a closing client has no one error type
            raise self._lost() from None
        for worker, version in versions.items():
            if isinstance(version, OSError):  # It has died since, or is still starting.
                del present[worker]
            elif version != __version__:
                has = f"sosboost {version}" if isinstance(version, str) else "no working sosboost"
                raise refusal(f"the worker {worker} has {has}; install {__version__} on it")
        if self._threads_of and not present:
            say(f"the last worker of {self._address} has gone; waiting for another, or for Ctrl-C")
        for position, (future, worker) in self._running.items():
            if worker not in present:
                self._answers.put(_Answer(position, future, None, worker_died=True))
        self._threads_of, self._called_at = present, time.monotonic()

    def _versions_on(self, workers: list[str]) -> dict[str, Any]:
        def version() -> str:  # A local function travels as code, which any release can run.
            import sosboost

            return sosboost.__version__

        return self._client.run(version, workers=workers, on_error="return")

    def _lost(self) -> SosboostError:
        return SosboostError(f"lost the Dask scheduler at {self._address}")

    def stop(self) -> list[Finished]:
        answers = [self._answers.get() for _ in range(self._answers.qsize())]
        with suppress(Exception):  # the scheduler may be what failed
            self._client.close(timeout=_CLOSE_SECONDS)
        awaited = list(filter(self._is_awaited, answers))
        self._running = {}
        return [(answer.position, answer.outcome) for answer in awaited if answer.outcome]
