"""Results on stdout; messages and progress on stderr."""

import errno
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import (
    AbstractContextManager,
    ExitStack,
    contextmanager,
    nullcontext,
    redirect_stdout,
    suppress,
)
from functools import cache
from typing import Any, BinaryIO, Protocol

from sosboost.engine.text import cause_of, listed, printable
from sosboost.errors import SosboostError

_READER_LEFT = (errno.EPIPE, errno.EINVAL) if sys.platform == "win32" else (errno.EPIPE,)
_HELD_SECONDS = 30


class Advance(Protocol):
    def __call__(self, amount: float, frames: str = "", /) -> None:
        """Move a progress bar on. Any thread may call it; 0 only updates the clock.

        `frames` says how far a stack has come.
        """


@contextmanager
def progress_bar(
    total: int, unit: str, *, quiet: bool = False, done: Callable[[], int] | None = None
) -> Iterator[Advance]:
    """A bar on stderr if that is a terminal; `unit` is a plural, such as "files".

    If the bar moves by parts of a unit, `done` tells how many are whole.
    """
    if quiet or not sys.stderr.isatty():
        yield lambda *_: None
        return
    layout = "{percentage:3.0f}%|{bar}| {desc}/{total} {unit}{postfix} [{elapsed}<{remaining}]"
    options = {"bar_format": layout, "leave": False, "miniters": 0, "smoothing": 0}
    with _tqdm()(total=total, unit=unit, desc="0", **options) as bar:

        def advance(amount: float, frames: str = "") -> None:
            with bar.get_lock():
                if amount or frames:
                    bar.set_postfix_str(frames, False)
                bar.set_description_str(str(done() if done else round(bar.n + amount)), False)
                bar.update(min(amount, total - bar.n))

        yield advance


@cache
def _tqdm() -> Any:
    from tqdm import tqdm

    tqdm.set_lock(threading.RLock())  # the default lock is a semaphore that an abrupt exit leaks
    return tqdm


def _above_the_bar() -> AbstractContextManager[None]:
    return _tqdm().external_write_mode(sys.stderr) if sys.stderr.isatty() else nullcontext()


def say(message: str) -> None:
    """One line on stderr."""
    with _above_the_bar(), suppress(OSError):  # a closed stderr is no reason to lose a batch
        print(printable(message), file=sys.stderr, flush=True)


def write_fully(target: BinaryIO, data: bytes) -> None:
    """Write to an unbuffered file, which may take only part of the data at a time."""
    rest = memoryview(data)
    while rest:
        rest = rest[target.write(rest) or 0 :]
    target.flush()


class Console:
    def __init__(self, results: BinaryIO, encoding: str, quiet: bool) -> None:
        self.quiet = quiet
        self.reader_left = False
        self._results = results
        self.encoding = encoding
        self._noted: set[str] = set()
        self._held: dict[str, list[str]] = {}
        self._held_since: dict[str, float] = {}

    def result(self, line: str) -> None:
        """A line on stdout. A reader that has left, as `head` does, is not an error."""
        try:
            with _above_the_bar():
                write_fully(self._results, f"{line}\n".encode(self.encoding, "backslashreplace"))
        except OSError as error:
            if error.errno not in _READER_LEFT:
                raise SosboostError(f"standard output: {cause_of(error)}") from None
            self.reader_left = True

    @property
    def takes_images(self) -> bool:
        """False if stdout is a terminal, or was closed."""
        return sys.__stdout__ is not None and not self._results.isatty()

    def image(self, data: bytes) -> None:
        write_fully(self._results, data)

    def note(self, message: str, about: str | None = None) -> None:
        """A remark on stderr, shown once a run. One about a file waits for the others like it."""
        message = message.removeprefix(f"{about}: ")
        if self.quiet or message in self._noted:
            return
        if about is None:
            self._noted.add(message)
            say(message)
            return
        if message not in self._held:
            self._held_since[message] = time.monotonic()
        self._held.setdefault(message, []).append(about)

    def show_overdue_notes(self) -> None:
        """A long batch must not keep a note to its end, so each is shown early once."""
        for message, since in list(self._held_since.items()):
            if time.monotonic() - since >= _HELD_SECONDS:
                del self._held_since[message]
                self._show(message)

    def show_notes(self) -> None:
        self._held_since.clear()
        for message in self._held:
            self._show(message)

    def _show(self, message: str) -> None:
        if files := self._held[message]:
            say(f"{listed(files)}: {message}")
            files.clear()


class _NoteHandler(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        self._console.note(record.getMessage())


@contextmanager
def open_console(quiet: bool = False) -> Iterator[Console]:
    """Keep stdout for results: whatever a denoiser prints goes to stderr, as do log messages."""
    with ExitStack() as stack:
        encoding = sys.stdout.encoding or "utf-8"
        console = Console(_reserve_stdout(stack), encoding, quiet)
        stack.enter_context(redirect_stdout(sys.stderr))
        logger, handler = logging.getLogger("sosboost"), _NoteHandler(console)
        stack.callback(logger.setLevel, logger.level)
        stack.callback(logger.removeHandler, handler)
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        stack.callback(console.show_notes)
        yield console


def _reserve_stdout(stack: ExitStack) -> BinaryIO:
    """Point descriptor 1 at stderr, for compiled code and child programs; return the real one."""
    sys.stdout.flush()
    if sys.stdout is not sys.__stdout__:  # closed, or captured by a program that called us
        return sys.stdout.buffer
    results = stack.enter_context(os.fdopen(os.dup(1), "wb", buffering=0))
    os.dup2(2, 1)
    stack.callback(os.dup2, results.fileno(), 1)
    return results
