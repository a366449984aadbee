"""Let work say how far it has come, without knowing what it is a part of, or who is listening."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[float, int], None]
"""Told, from any thread, that a further share of some work is done, and that work's size.

The size is in samples. It is 0 unless the work is a denoiser's pass over them.
"""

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
def part(share: float, samples: int = 0) -> Iterator[None]:
    """The block is this share of the work around it. Parts within it divide that share further."""
    outer, left = _listener.get(), 1.0
    if outer is None:
        yield
        return

    def advance(amount: float, _samples: int = 0) -> None:
        nonlocal left
        amount = min(amount, left)
        left -= amount
        if amount > 0:
            outer(amount * share, samples)

    with listening(advance):
        yield
    advance(left)
