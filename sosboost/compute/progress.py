"""Let work say how far it has come, without knowing what it is a part of, or who is listening."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[float], None]
"""It is told, from any thread, that a further share of the work is done."""

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def current_listener() -> Listener | None:
    return _listener.get()


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send the calling thread's progress to `listener`. None silences it."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def part(share: float) -> Iterator[None]:
    """The block is this share of the work around it. Parts within it divide that share further."""
    outer, left = _listener.get(), 1.0
    if outer is None:
        yield
        return

    def advance(amount: float) -> None:
        nonlocal left
        amount = min(amount, left)
        left -= amount
        if amount > 0:
            outer(amount * share)

    with listening(advance):
        yield
    advance(left)
