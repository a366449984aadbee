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
# By the process that started them, as a fork must not share their pipes, and by their threads.
_idle: defaultdict[tuple[int, int], list[Child]] = defaultdict(list)


def isolated(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, or an ImageError if that kills its process. All must pickle."""
    idle = _idle[os.getpid(), current_jobs()]
    child = _take(idle)
    assert child.process.stdin and child.process.stdout
    try:
        _send((function, arguments, current_jobs()), child.process.stdin)
        error, result = pickle.load(child.process.stdout)
    except (BrokenPipeError, EOFError, pickle.UnpicklingError):
        ending = child.failure()
        _close(child)
        raise ImageError(f"the codec crashed: {ending}") from None
    except BaseException:
        _close(child)
        raise
    child.take_printed()
    idle.append(child)
    if error:
        raise error
    return result


def _take(idle: list[Child]) -> Child:
    with suppress(IndexError):
        while (child := idle.pop()).has_exited():
            _close(child)
        return child
    try:
        return Child("its process", [sys.executable, "-c", _START, *map(str, sys.path)], piped=True)
    except DenoiserError as error:
        raise ImageError(f"the codec is needed, but {error}") from error


def _close(child: Child) -> None:
    child.close()
    for pipe in filter(None, (child.process.stdin, child.process.stdout)):
        with suppress(OSError):
            pipe.close()


@atexit.register
def _close_idle() -> None:
    for (owner, _), children in _idle.items():
        while children and owner == os.getpid():
            _close(children.pop())


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """The other process cannot read frames from this one's open file."""
        return (np.asarray, (value[:],)) if isinstance(value, Frames) else NotImplemented


def _send(message: Any, pipe: IO[bytes]) -> None:
    _Pickler(pipe, protocol=5).dump(message)
    pipe.flush()


def serve() -> None:
    """Answer calls from standard input until it closes."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Some codecs print to standard output.
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        _send(_answer(*pickle.load(sys.stdin.buffer)), answers)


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
