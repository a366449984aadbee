"""Call a codec in a process of its own, so that its crash fails one file and not the batch.

The processes are kept for later calls. Each serves one call at a time, under one thread budget,
so a codec's global settings are safe there. What a codec prints is discarded.
"""

import atexit
import os
import pickle
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, TypeVar

import numpy as np

from sosboost.compute.frames import Frames
from sosboost.compute.threads import budget, current_jobs
from sosboost.denoisers.outside.process import Child
from sosboost.errors import DenoiserError, ImageError, SosboostError

Result = TypeVar("Result")

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class Server(Child):
    """A process that runs sosboost's functions on request, within the caller's thread budget."""

    def __init__(self) -> None:
        command = [sys.executable, "-c", _START, *map(str, sys.path)]
        super().__init__("its process", command, piped=True)

    def ask(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
        """The error and the result of a call, or a DenoiserError if it kills the process."""
        assert self.process.stdin and self.process.stdout
        try:
            _send((function, arguments, current_jobs()), self.process.stdin)
            answer = pickle.load(self.process.stdout)
        except (BrokenPipeError, EOFError, pickle.UnpicklingError):
            raise self.failure() from None
        self.take_printed()
        return answer


# By the process that started them, as a fork must not share their pipes, and by their threads.
_idle: defaultdict[tuple[int, int], list[Server]] = defaultdict(list)


def isolated(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, or an ImageError if that kills its process. All must pickle."""
    idle = _idle[os.getpid(), current_jobs()]
    server = _take(idle)
    try:
        error, result = server.ask(function, *arguments)
    except BaseException as ending:
        server.close()
        if isinstance(ending, DenoiserError):
            raise ImageError(f"the codec crashed: {ending}") from None
        raise
    idle.append(server)
    if error:
        raise error
    return result


def _take(idle: list[Server]) -> Server:
    with suppress(IndexError):
        while (server := idle.pop()).has_exited():
            server.close()
        return server
    try:
        return Server()
    except DenoiserError as error:
        raise ImageError(f"the codec is needed, but {error}") from error


@atexit.register
def _close_idle() -> None:
    for (owner, _), servers in _idle.items():
        while servers and owner == os.getpid():
            servers.pop().close()


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """The other process cannot read frames from this one's open file."""
        return (np.asarray, (value[:],)) if isinstance(value, Frames) else NotImplemented


def _send(message: Any, pipe: IO[bytes]) -> None:
    _Pickler(pipe, protocol=5).dump(message)
    pipe.flush()


def serve() -> None:
    """Answer calls from standard input until it closes."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # A call may be about the file /dev/stdin.
    os.dup2(2, 1)  # Some codecs print to standard output.
    while requests.peek(1):
        _send(_answer(*pickle.load(requests)), answers)


def _answer(function: Callable[..., Any], arguments: Any, jobs: int) -> tuple[Any, Any]:
    try:
        with budget(jobs):
            return None, function(*arguments)
    except (SosboostError, OSError) as error:
        return error, None
    except Exception as error:  # A library's own classes may not survive pickling.
        kinds = (MemoryError, NotImplementedError)
        kind = next((kind for kind in kinds if isinstance(error, kind)), ValueError)
        return kind(str(error) or type(error).__name__), None
