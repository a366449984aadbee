"""Run a batch on this machine, within one thread budget.

Small images run side by side, a thread each. A large one runs alone with every thread, so that
memory follows the largest image and not the number of cores or files. In a long run of small
images, some of the threads hand theirs to `Helpers`.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from heapq import heappop, heappush
from threading import Event

from sosboost.compute.threads import available_cores, budget, serial_blas
from sosboost.engine.planning.plan import Job
from sosboost.engine.results.console import Advance
from sosboost.engine.running.helpers import Helpers
from sosboost.engine.running.runner import Finished
from sosboost.engine.tasks.work import (
    Loader,
    Outcome,
    Progress,
    TooLargeToShare,
    Work,
    attempt,
    remove_unfinished_files,
)
from sosboost.io.publish import remove_leftovers

SMALL_PIXELS = 2**21
"""Above this, one image has enough tiles to keep the threads busy."""
SHARED_PIXELS = 24_000_000
"""The images that run side by side have no more than this between them."""

_TICK_SECONDS = 0.2
_GRACE_SECONDS = 0.7


class LocalRunner:
    """`helped` allows other processes, which is not safe for a denoiser of the user's."""

    def __init__(
        self, work: Work, jobs: Sequence[Job], max_pixels: int, threads: int | None, helped: bool
    ) -> None:
        self._work, self._jobs = work, jobs
        self._max_pixels = max_pixels
        self._threads = threads or available_cores()
        self._lanes = min(self._threads, len(jobs))
        self._running: dict[Future[Outcome | None], int] = {}
        self._cancel = Event()
        self._pool = ThreadPoolExecutor(self._lanes)
        self._helpers = Helpers(self._lanes - 1 if helped else 0)

    def outcomes(self, advance: Advance) -> Iterator[Finished]:
        waiting = deque(range(len(self._jobs)))
        large: list[int] = []

        def start(position: int, lanes: int) -> None:
            future = self._pool.submit(self._run, self._jobs[position], advance, lanes)
            self._running[future] = position

        with serial_blas():
            while waiting or large or self._running:
                while waiting and not large and len(self._running) < self._lanes:
                    start(waiting.popleft(), self._lanes)
                if not self._running:
                    self._helpers.stop()
                    start(heappop(large), lanes=1)
                position, outcome = self._next_done(advance)
                if outcome is None:
                    heappush(large, position)
                    continue
                if not self._jobs[position].skip:
                    self._helpers.after_small_image(len(waiting))
                yield position, outcome

    def _next_done(self, advance: Advance) -> tuple[int, Outcome | None]:
        while not (done := wait(self._running, _TICK_SECONDS, FIRST_COMPLETED).done):
            advance(0)
        future = min(done, key=self._running.__getitem__)
        return self._running.pop(future), future.result()

    def _run(self, job: Job, advance: Advance, lanes: int) -> Outcome | None:
        """Run a job on one of `lanes` shares of the machine; None if it must run again, alone."""
        share = min(SMALL_PIXELS, SHARED_PIXELS // lanes) if lanes > 1 else None
        shown = 0.0

        def progress(fraction: float, frames: str = "") -> None:
            nonlocal shown
            advance(fraction - shown, frames)
            shown = fraction

        task = self._work, job, Loader(self._max_pixels, share)
        with budget(self._threads // lanes, self._cancel):
            if not job.skip and (server := self._helpers.take()):
                outcome = self._helpers.ask(server, _attempt_if_small, *task)
            else:
                outcome = _attempt_if_small(*task, progress)
        progress(1 if outcome else 0)
        return outcome

    def stop(self) -> list[Finished]:
        self._cancel.set()
        self._pool.shutdown(wait=False)
        running, self._running = self._running, {}
        done = wait(running, _GRACE_SECONDS).done
        self._helpers.stop()
        remove_unfinished_files()
        cut_short = (self._jobs[running[each]].output for each in running.keys() - done)
        for folder in {output.parent for output in cut_short if output}:
            remove_leftovers(folder)
        outcomes = {running[each]: each.result() for each in done if each.exception() is None}
        return [(position, outcome) for position, outcome in outcomes.items() if outcome]


def _attempt_if_small(
    work: Work, job: Job, load: Loader, progress: Progress = lambda *_: None
) -> Outcome | None:
    try:
        return attempt(work, job, load, progress)
    except TooLargeToShare:
        return None
