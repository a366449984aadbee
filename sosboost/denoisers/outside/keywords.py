"""The further arguments of a user's function, which `-p KEY=VALUE` can set."""

import inspect
import pickle
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from sosboost.denoisers.contract import read_setting
from sosboost.errors import UsageError

_WORDS = {"true": True, "false": False, "none": None}
_IMAGE_AND_SIGMA = 2


class Keywords(NamedTuple):
    """What a function takes by name, after its image and sigma."""

    kinds: dict[str, type | None]
    """`str`, `bool` or `float` where an annotation or a default says so."""
    takes_any: bool

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Keywords":
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):  # Compiled functions may not tell.
            return cls({}, takes_any=True)
        kinds = {
            each.name: _kind_of(each)
            for at, each in enumerate(parameters)
            if each.kind is each.KEYWORD_ONLY
            or (each.kind is each.POSITIONAL_OR_KEYWORD and at >= _IMAGE_AND_SIGMA)
        }
        return cls(kinds, any(each.kind is each.VAR_KEYWORD for each in parameters))

    def read(self, name: str, params: Mapping[str, Any], others: Sequence[str]) -> dict[str, Any]:
        """`params` as the function `name` is to get them. `others` are its other settings."""
        values = {}
        for key, given in params.items():
            if key not in self.kinds and not self.takes_any:
                known = ", ".join(dict.fromkeys([*others, *self.kinds]))
                raise UsageError(f"unknown setting {key!r} for {name}; its settings are: {known}")
            values[key] = _value(f"{name} setting {key}", given, self.kinds.get(key))
        return values


def _kind_of(parameter: inspect.Parameter) -> type | None:
    for kind in (str, bool, float):
        is_annotated = parameter.annotation is kind or str(parameter.annotation) == kind.__name__
        if is_annotated or type(parameter.default) is kind:
            return kind
    return None


def _value(label: str, given: Any, kind: type | None) -> Any:
    """Text is read as what it spells, unless the function says which type it wants."""
    if not isinstance(given, str):
        try:
            pickle.dumps(given)
        except Exception as error:  # Each type refuses in its own way.
            raise UsageError(f"{label} cannot be sent to another process: {error}") from error
        return given
    if kind in (str, bool):
        return read_setting(label, given, kind)
    for number in (float,) if kind is float else (int, float):
        with suppress(ValueError):
            return number(given)
    return _WORDS.get(given.lower(), given)
