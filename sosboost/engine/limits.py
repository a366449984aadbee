"""How large the values in a config or a log may be."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sosboost.boosting.method import MOST_DIGITS

_DEEPEST = 50
_TOO_DEEP = f"values are nested more than {_DEEPEST} deep"
_TOO_LONG = f"a number has more than {MOST_DIGITS} digits"
_TOO_LARGE = 10**MOST_DIGITS


class PastLimit(ValueError):
    """Its message names the limit."""


def within_limits(parsed: Any) -> Any:
    """`parsed`, unless it would overflow a float or the stack in later code."""
    level = [parsed]
    for _ in range(_DEEPEST + 1):
        below: list[Any] = []
        for value in level:
            if isinstance(value, dict):
                below += value.values()
            elif isinstance(value, list):
                below += value
            elif isinstance(value, int) and abs(value) >= _TOO_LARGE:
                raise PastLimit(_TOO_LONG)
        if not below:
            return parsed
        level = below
    raise PastLimit(_TOO_DEEP)


@contextmanager
def parsing() -> Iterator[None]:
    """Far past the limits, the parsers of JSON and TOML give up with errors of Python's own."""
    try:
        yield
    except RecursionError:
        raise PastLimit(_TOO_DEEP) from None
    except ValueError as error:
        if type(error) is not ValueError:  # The parser's own kind is about the syntax.
            raise
        raise PastLimit(_TOO_LONG) from None  # `int` takes only some thousands of digits.
