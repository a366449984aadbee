"""Call a Python function in another process, so that a crash or a hang costs one image only.

A worker serves one call at a time, so the function need not be thread-safe. It is kept for the
next image, so the function's module is imported once.
"""

import atexit
import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Lock, Thread
from typing import Any

from sosboost.compute.threads import current_jobs
from sosboost.denoisers.outside.process import Child, one_line
from sosboost.errors import DenoiserError, UsageError

_IMPORT_SECONDS = 30.0
"""An import gets at least this long, however short the limit on a call."""


@dataclass(frozen=True)
class RemoteFunction:
    """`module.attribute`, looked for in `folders` and then wherever this process would look."""

    name: str
    module: str
    attribute: str
    timeout: float = 0
    folders: tuple[str, ...] = ()

    def check(self) -> None:
        """Raise `UsageError` unless the function can be imported."""
        try:
            with _lease(self):
                pass
        except DenoiserError as error:
            raise UsageError(str(error)) from error

    def __call__(self, *arguments: Any) -> Any:
        with _lease(self) as worker:
            answer, problem = worker.ask(arguments, self.timeout)
            if problem:
                raise worker.failure(one_line(problem))
            sys.stderr.write(worker.take_printed())
        return answer


class _Worker(Child):
    def __init__(self, name: str) -> None:
        # -P keeps this folder, whose onnx.py would hide the onnx package, off the module path.
        script = str(Path(__file__).with_name("serve.py"))
        super().__init__(name, [sys.executable, "-P", "-u", script], piped=True)

    def load(self, function: RemoteFunction) -> None:
        request = ([*function.folders, *sys.path], function.module, function.attribute)
        _, problem = self.ask(request, function.timeout and max(function.timeout, _IMPORT_SECONDS))
        if problem:
            raise self.failure(one_line(problem))

    def ask(self, request: tuple, timeout: float) -> tuple[Any, str | None]:
        replies: list[tuple[Any, str | None]] = []
        courier = Thread(target=self._exchange, args=(request, replies), daemon=True)

        def finished(patience: float) -> bool:
            courier.join(patience)
            return bool(replies) or self.has_exited(0 if courier.is_alive() else patience)

        courier.start()
        self.wait_until(finished, timeout)
        courier.join(1)  # a reply sent just before it exited
        if not replies:
            raise self.failure()
        return replies[0]

    def _exchange(self, request: tuple, replies: list) -> None:
        assert self.process.stdin and self.process.stdout
        with suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):  # it died; see ask()
            pickle.dump(request, self.process.stdin, pickle.HIGHEST_PROTOCOL)
            self.process.stdin.flush()
            replies.append(pickle.load(self.process.stdout))

    def retire(self) -> None:
        """Let an idle worker run its exit handlers."""
        assert self.process.stdin
        self.process.stdin.close()
        self.has_exited(1)
        self.close()


_idle: list[tuple[tuple, _Worker]] = []
_idle_lock = Lock()


@contextmanager
def _lease(function: RemoteFunction) -> Iterator[_Worker]:
    """A worker with `function` loaded. After any failure it is stopped, not reused."""
    purpose = (function, current_jobs())
    kept = _take_idle(purpose)
    worker = kept or _Worker(function.name)
    try:
        if not kept:
            worker.load(function)
        yield worker
    except BaseException:
        worker.close()
        raise
    with _idle_lock:
        _idle.append((purpose, worker))


def _take_idle(purpose: tuple | None) -> _Worker | None:
    """An idle worker for `purpose`. If there is none, the others make room for a new one."""
    with _idle_lock:
        for index, (kept_for, worker) in enumerate(_idle):
            if kept_for == purpose and not worker.has_exited():
                return _idle.pop(index)[1]
        while _idle:
            _idle.pop()[1].retire()
    return None


atexit.register(_take_idle, None)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)
