"""How the text of an option becomes its value."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import click
from click.shell_completion import CompletionItem

from sosboost.amount import Amount
from sosboost.boosting.method import HIGHEST_LEVEL, require_number
from sosboost.denoisers import BUILT_IN
from sosboost.errors import UsageError


class Number(click.ParamType):
    """A finite number, optionally with a lower bound, or one word that stands in for it."""

    name = "number"

    def __init__(
        self, *, above: float = -math.inf, at_least: float = -math.inf, word: str | None = None
    ) -> None:
        self._above, self._at_least, self.word = above, at_least, word

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if self.word and str(value).strip().lower() == self.word:
            return self.word
        try:
            return self._read(value)
        except ValueError as error:
            self.fail(f"{error}, or {self.word}" if self.word else str(error), param, ctx)

    def _read(self, value: Any) -> Any:
        try:
            number = float(value)
        except (ValueError, OverflowError):
            number = math.nan
        if not math.isfinite(number):
            raise ValueError(f"{value!r}: give a finite number")
        if number <= self._above:
            raise ValueError(f"{value}: give a number greater than {self._above:g}")
        if number < self._at_least:
            raise ValueError(f"{value}: give a number of at least {self._at_least:g}")
        return number


class NoiseLevel(Number):
    """An `Amount`: a number in the file's units, or a percentage of its data range."""

    name = "level"

    def _read(self, value: Any) -> Amount:
        amount = value if isinstance(value, Amount) else Amount.parse(str(value))
        require_number("a noise level", amount.value, at_most=HIGHEST_LEVEL)
        return amount


class WholeNumber(click.IntRange):
    """Also as 2e10."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        with suppress(ValueError, OverflowError):
            if not str(value).isdigit() and float(value).is_integer():
                value = int(float(value))
        value = str(value)  # click would cut a config's 2.5 down to 2
        return super().convert(value, param, ctx)


class Neighbours(Number):
    """A number of frames, or None for auto."""

    name = "neighbours"

    def __init__(self) -> None:
        super().__init__(word="auto")

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        count = super().convert(value, param, ctx)
        return None if count == self.word else count

    def _read(self, value: Any) -> int:
        if not re.fullmatch(r"[0-9]+", str(value).strip()):
            raise ValueError(f"{value!r}: give a whole number that is not negative")
        return int(value)


class Rectangle(click.ParamType):
    """Left, top, width and height: X,Y,W,H, or WxH+X+Y as ImageMagick has it."""

    name = "rectangle"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        text = str(value).replace(" ", "")
        for form in (r"{x},{y},{w},{h}", r"{w}x{h}\+{x}\+{y}"):
            found = re.fullmatch(form.format_map({n: f"(?P<{n}>[0-9]+)" for n in "xywh"}), text)
            if found and int(found["w"]) and int(found["h"]):
                return tuple(int(found[name]) for name in "xywh")
        self.fail(f"{value!r}: give left,top,width,height, such as 800,600,300,300", param, ctx)


class Suggested(click.types.StringParamType):
    """Any text, with some values for the shell to complete."""

    def __init__(self, suggestions: Iterable[str]) -> None:
        self._suggestions = tuple(suggestions)

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        return [CompletionItem(each) for each in self._suggestions if each.startswith(incomplete)]


class DenoiserName(Suggested):
    def __init__(self) -> None:
        super().__init__(BUILT_IN)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        return denoiser_named(str(value))


def denoiser_named(name: str) -> str:
    """A built-in's own name for a spelling such as K-SVD, unless a plugin has that spelling."""

    def letters(text: str) -> str:
        return re.sub(r"[-_ ]", "", text.lower())

    meant = next((each for each in BUILT_IN if letters(each) == letters(name)), name)
    if meant == name:
        return name
    from sosboost.denoisers.outside.function import plugin_names

    return name if name in plugin_names() else meant


def parse_params(pairs: Iterable[str]) -> dict[str, str]:
    """The settings that `-p KEY=VALUE` gave. The denoiser reads each value as its own type."""
    params = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals or not key.strip():
            raise UsageError(f"-p takes KEY=VALUE, not {pair!r}")
        params[key.strip().replace("-", "_")] = value
    return params
