"""Call a codec in a worker process, so that its crash or hang fails one file and not the batch.

A worker serves one call at a time, under one thread budget, so a codec's global settings are safe
there. What a codec prints is discarded.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from sosboost.compute.threads import budget, current_jobs
from sosboost.errors import ImageError, SosboostError
from sosboost.processes.child import NotStarted, ProcessError, TimedOut
from sosboost.processes.worker import Pool, Worker

Result = TypeVar("Result")

# The slowest codecs take about a second for a million samples. The rest is for a busy machine.
_LEAST_SECONDS = 60
_SECONDS_PER_MILLION = 10


class Server(Worker):
    """A worker that runs sosboost's own functions, within the caller's thread budget."""

    def __init__(self) -> None:
        super().__init__("its process")

    def ask(
        self, function: Callable[..., Any], *arguments: Any, timeout: float = 0
    ) -> tuple[Any, Any]:
        """The error and the result of a call, of which one is None."""
        answer = self.call(_answer, function, arguments, current_jobs(), timeout=timeout)
        self.take_printed()
        return answer


_servers = Pool[Server](make_room=False)


def isolated(function: Callable[..., Result], *arguments: Any, size: int = 0) -> Result:
    """`function(*arguments)`, or an ImageError if its process dies or hangs. All must pickle.

    `size` is the number of bytes and samples that it works through, and sets the time allowed.
    """
    timeout = _LEAST_SECONDS + _SECONDS_PER_MILLION * size // 1_000_000
    try:
        with _servers.lease("codecs", Server) as server:
            error, result = server.ask(function, *arguments, timeout=timeout)
    except NotStarted as failure:
        raise ImageError(f"the codec is needed, but {failure}") from None
    except TimedOut as failure:
        raise ImageError(f"the codec hung: {failure}") from None
    except ProcessError as failure:
        raise ImageError(f"the codec crashed: {failure}") from None
    if error:
        raise error
    return result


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
