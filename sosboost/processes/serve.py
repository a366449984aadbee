"""The program of a worker. Requests and replies are pickles on what were its stdin and stdout.

A request is (function, arguments), and a reply is what the function returned.
"""

import os
import pickle
from collections.abc import Callable
from typing import Any


def serve() -> None:
    """Answer calls until standard input closes."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # A call may be about the file /dev/stdin.
    os.dup2(2, 1)  # What a function prints must stay out of the replies.
    while requests.peek(1):
        pickle.dump(_call(*pickle.load(requests)), replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()


def _call(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """The arguments end with this call, so that an idle worker holds no pixels."""
    return function(*arguments)
