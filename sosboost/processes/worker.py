"""Call Python functions in another process, so that a crash or a hang costs one call only.

A worker serves one call at a time, so its functions need not be thread-safe. It is kept for later
calls, so their modules are imported once.
"""

import atexit
import os
import pickle
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from threading import Lock, Thread
from typing import Any, Generic, TypeVar

import numpy as np

from sosboost.compute.frames import Frames
from sosboost.compute.threads import current_jobs
from sosboost.processes.child import Child

Result = TypeVar("Result")

_START = "import sys; sys.path[:] = sys.argv[1:]; import sosboost.processes.serve as s; s.serve()"


class Worker(Child):
    """A Python process that finds the same modules as this one."""

    def __init__(self, name: str) -> None:
        command = [sys.executable, "-u", "-c", _START, *map(str, sys.path)]
        super().__init__(name, command, piped=True)

    def call(self, function: Callable[..., Result], *arguments: Any, timeout: float = 0) -> Result:
        """`function(*arguments)`. All must pickle, and the function must catch its own errors.

        Raises a ProcessError if the worker dies, or takes over `timeout` seconds (0 is no limit).
        """
        replies: list[Result] = []
        errors: list[BaseException] = []

        def exchange() -> None:
            try:
                self._exchange((function, arguments), replies)
            except BaseException as error:  # The arguments could not be read or pickled.
                errors.append(error)

        # A pipe has no timeout, so another thread waits on it.
        courier = Thread(target=copy_context().run, args=(exchange,), daemon=True)

        def finished(patience: float) -> bool:
            courier.join(patience)
            return bool(replies or errors) or self.has_exited(0 if courier.is_alive() else patience)

        courier.start()
        self.wait_until(finished, timeout)
        courier.join(1)  # It may have replied just before it exited.
        if errors and not self.has_exited():
            raise errors[0]
        if not replies:
            raise self.failure()
        return replies[0]

    def _exchange(self, request: tuple, replies: list) -> None:
        assert self.process.stdin and self.process.stdout
        # If the worker has died, `call` finds no reply and says how it ended.
        with suppress(BrokenPipeError, EOFError, pickle.UnpicklingError):
            _Pickler(self.process.stdin, pickle.HIGHEST_PROTOCOL).dump(request)
            self.process.stdin.flush()
            replies.append(pickle.load(self.process.stdout))

    def retire(self) -> None:
        """End a worker that is idle."""
        self.close()


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """The other process cannot read frames from this one's open file."""
        return (np.asarray, (value[:],)) if isinstance(value, Frames) else NotImplemented


Kind = TypeVar("Kind", bound=Worker)


class Pool(Generic[Kind]):
    """Idle workers, each for one purpose and one thread budget.

    With `make_room`, the idle ones end before another starts, as each may hold a large model.
    """

    def __init__(self, *, make_room: bool) -> None:
        self._make_room = make_room
        self._forget()
        atexit.register(self._retire_all)
        if hasattr(os, "register_at_fork"):  # A fork must not share their pipes.
            os.register_at_fork(after_in_child=self._forget)

    @contextmanager
    def lease(self, purpose: Hashable, start: Callable[[], Kind]) -> Iterator[Kind]:
        """An idle worker, or a new one from `start`. After any failure it is stopped."""
        key = (purpose, current_jobs())
        worker = self._take(key) or start()
        try:
            yield worker
        except BaseException:
            worker.close()
            raise
        with self._lock:
            self._idle.append((key, worker))

    def _take(self, key: Hashable) -> Kind | None:
        with self._lock:
            for at in reversed(range(len(self._idle))):
                if self._idle[at][0] == key:
                    _, worker = self._idle.pop(at)
                    if not worker.has_exited():
                        return worker
                    worker.close()
        if self._make_room:
            self._retire_all()
        return None

    def _retire_all(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop()[1].retire()

    def _forget(self) -> None:
        self._idle: list[tuple[Hashable, Kind]] = []
        self._lock = Lock()
