"""A child process that can be given a time limit, stopped whole, and asked for its last words."""

import os
import re
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from sosboost.compute.threads import checkpoint, current_jobs
from sosboost.errors import SosboostError
from sosboost.processes.watchdog import Watchdog

_POLL_SECONDS = 0.05
_LONGEST_POLL_SECONDS = 2
_LAST_WORDS = 300
_KEPT_BYTES = 1 << 16
_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0e-\x1f]")
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "OPENCV_FOR_THREADS_NUM",
)


class ProcessError(SosboostError):
    """A child process failed. Its caller raises the error that the user is to see."""


class NotStarted(ProcessError):
    """The system could not start it."""


class TimedOut(ProcessError):
    """It took longer than it was allowed."""


class Child:
    """Runs `arguments` without a shell, within the thread budget, and no longer than this process.

    What it prints is kept in a file. With `piped`, its stdin and stdout are pipes instead.
    """

    def __init__(self, name: str, arguments: Sequence[str], *, piped: bool = False) -> None:
        self.name = name
        self._printed = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        self._watchdog = Watchdog()
        try:
            self.process = subprocess.Popen(
                arguments,
                stdin=subprocess.PIPE if piped else subprocess.DEVNULL,
                stdout=subprocess.PIPE if piped else self._printed,
                stderr=self._printed,
                env=os.environ | dict.fromkeys(_THREAD_VARIABLES, str(current_jobs())),
                start_new_session=True,
            )
        except OSError as error:
            self._printed.close()
            self._watchdog.close()
            raise NotStarted(f"{name} could not be started: {error.strerror}") from error
        self._watchdog.attach(self.process.pid)

    def wait_until(self, finished: Callable[[float], bool], timeout: float) -> None:
        """Poll `finished(seconds it may block)` until true, Ctrl-C, or `timeout` (0 is none)."""
        waited, last = 0.0, time.monotonic()
        while not finished(_POLL_SECONDS):
            checkpoint()
            now = time.monotonic()
            # The time for which this process was suspended, as by Ctrl-Z, does not count.
            waited, last = waited + min(now - last, _LONGEST_POLL_SECONDS), now
            if 0 < timeout < waited:
                raise TimedOut(*self.failure(f"timed out after {timeout:g} s").args)

    def has_exited(self, patience: float = 0) -> bool:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(patience)
        return self.process.returncode is not None

    def take_printed(self) -> str:
        """The end of what it has printed since the last time this was asked."""
        size = self._printed.seek(0, os.SEEK_END)
        self._printed.seek(max(0, size - _KEPT_BYTES))
        text = self._printed.read(_KEPT_BYTES).decode(errors="replace")
        self._printed.seek(0)  # on Windows, the child writes wherever this points
        self._printed.truncate()
        return text

    def failure(self, cause: str | None = None) -> ProcessError:
        """One line with the cause (by default, how it ended) and its last words."""
        words = one_line(" ".join(self.take_printed().strip().splitlines()[-3:]))
        if len(words) > _LAST_WORDS:
            words = "..." + words[-_LAST_WORDS:]
        message = f"{self.name} {cause or self._ending()}"
        return ProcessError(f"{message}; its last words: {words}" if words else message)

    def _ending(self) -> str:
        code = self.process.wait()
        if code >= 0:
            return f"exited with code {code}"
        return f"was killed by signal {-code} ({signal.strsignal(-code)})"

    def close(self) -> None:
        """Stop it and whatever it started."""
        self._watchdog.close()
        self.process.kill()
        self.process.wait()
        for file in filter(None, (self._printed, self.process.stdin, self.process.stdout)):
            with suppress(OSError):
                file.close()


def one_line(text: object) -> str:
    return " ".join(_TERMINAL_CODES.sub("", str(text)).split())
