"""Processes that take some of the small images of a long batch.

A small image spends much of its time in Python, where threads wait for each other's turn at the
interpreter. A process does not wait, but it takes a second to start and has memory of its own.
"""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from sosboost.compute.threads import budget
from sosboost.io.isolation import Server
from sosboost.processes.child import NotStarted

Result = TypeVar("Result")

LONG_BATCH = 100
"""With fewer images to go, a process does not repay its start."""
STREAK = 8
"""Small images in a row, after which the rest are taken to be small too."""
_MOST = 3


class Helpers:
    """Up to `count` processes, which run only while small images follow each other."""

    def __init__(self, count: int) -> None:
        self._count = min(count, _MOST)
        self._streak = 0
        self._started: list[Server] = []
        self._idle: deque[Server] = deque()

    def after_small_image(self, waiting: int) -> None:
        self._streak += 1
        if self._streak == STREAK and waiting >= LONG_BATCH:
            with budget(1), suppress(NotStarted):  # If none can start, the threads do it all.
                for _ in range(self._count):
                    self._started.append(Server())
            self._idle.extend(self._started)

    def take(self) -> Server | None:
        with suppress(IndexError):
            return self._idle.pop()
        return None

    def ask(
        self, server: Server, function: Callable[..., Result], *arguments: Any
    ) -> Result | None:
        """Call `function` in a process from `take`. None if that fails in any way."""
        with suppress(Exception):
            error, result = server.ask(function, *arguments)
            if error is None:
                self._idle.append(server)
                return result
        return None

    def stop(self) -> None:
        """End the processes at once, whatever they are doing."""
        self._streak = 0
        self._idle.clear()
        while self._started:
            self._started.pop().close()
