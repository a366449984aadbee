"""TOML configs: any option of a denoising command, with flags beating the file."""

import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import click

from sosboost.boosting.method import (
    CONFIG_VERSION,
    SHARE_DISAGREEMENT,
    Boosting,
    RowWithScheme,
    require_number,
)
from sosboost.cli.values import (
    NoiseLevel,
    Number,
    Rectangle,
    WholeNumber,
    denoiser_named,
    parse_params,
)
from sosboost.engine.commands.compare.grid import AXES
from sosboost.engine.limits import PastLimit, parsing, within_limits
from sosboost.engine.planning.request import Request
from sosboost.engine.text import listed, read_text
from sosboost.errors import UsageError

Values = dict[str, Any]

_ALIASES = {"param": "params", "input": "inputs"}
BOOSTING_KEYS = ("scheme", "rho", "tau", "sigma_scale", "steps", "tol")
_ROW_KEYS = ("sigma", "scheme", "rho", "tau", "sigma_scale", "steps", "strength")
# A flag also overrides the config's other options in its group.
_RIVALS = (
    {"inputs", "files_from"},
    {"add_noise", "reference"},
    {"update", "skip_existing"},
    {"sigma", "noise", "noise_from"},
)


def apply_config(context: click.Context, flags: Values, given: set[str]) -> list[str]:
    """Fill into `flags` what the config sets and the user has not `given`; return any notes."""
    path = flags["config"]
    with _reading(path) as values:
        notes = _drop_what_does_not_apply(context, values, flags, given)
        values = _converted(context, context.command.params, values)
    flags["params"] = values.pop("params", {}) | flags["params"]
    _fill(flags, values, given)
    return [f"{path}: {note}" for note in notes]


@dataclass(frozen=True)
class GridConfig:
    """The part of a config that does not apply to every combination of a comparison."""

    denoisers: tuple[str, ...] = ()
    """Those that it was written for. If it names none, it is for all."""
    params: Values = field(default_factory=dict)
    by_sigma: dict[float, Boosting] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def settings_for(self, denoiser: str, boosts: bool) -> Values:
        """What `boost` or else `denoise` would take from it."""
        if self.denoisers and denoiser not in self.denoisers:
            return {}
        takes_rows = boosts or _takes_rows({}, self.by_sigma)
        return {"params": self.params, "by_sigma": self.by_sigma if takes_rows else {}}


def apply_grid_config(context: click.Context, flags: Values, given: set[str]) -> GridConfig:
    """As `apply_config`, for `compare`. Any key of `boost` that shapes a result applies too."""
    from sosboost.cli.boost import command as boost

    path = flags["config"]
    with _reading(path) as values:
        values = _converted(context, [*boost.params, *context.command.params], values)
    of_batches = {each.name for each in fields(Request)} - flags.keys()
    unused = [name for name in values if name in of_batches]
    notes = [f"compare ignores {', '.join(unused)}"] if unused else []
    tuning = {name: values.pop(name) for name in ("params", "by_sigma") if name in values}
    _fill(flags, {name: values[name] for name in values if name not in unused}, given)
    denoisers = values.get("denoiser", ())
    if tuning and denoisers and not set(flags["denoiser"]) <= set(denoisers):
        notes.append(f"only {listed(denoisers)} may use its {' and '.join(tuning)}")
    return GridConfig(denoisers, **tuning, notes=tuple(f"{path}: {note}" for note in notes))


@contextmanager
def _reading(path: Path) -> Iterator[Values]:
    """Yield the file's values, and name the file in any error about them."""
    text = read_text(path)
    try:
        with parsing():
            table = tomllib.loads(text)
        values = _named(within_limits(table))
        _check_version(values.pop("version", 1))
        yield values
    except (tomllib.TOMLDecodeError, PastLimit, UsageError) as error:
        raise UsageError(f"{path}: {error}") from None


def _fill(flags: Values, values: Values, given: set[str]) -> None:
    for name, value in values.items():
        if not given & next((group for group in _RIVALS if name in group), {name}):
            flags[name] = value


def _check_version(version: Any) -> None:
    if type(version) is not int or not 1 <= version <= CONFIG_VERSION:
        raise UsageError(
            f"its version is {version!r}, and this sosboost reads versions 1 to {CONFIG_VERSION}"
        )


def _named(table: Values) -> Values:
    """`table` with its keys spelled as Python names, whether it has dashes or underscores."""
    values = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        name = _ALIASES.get(name, name)
        if name in values:
            raise UsageError(f"{key} is set twice, in different spellings")
        values[name] = value
    return values


def _drop_what_does_not_apply(
    context: click.Context, values: Values, flags: Values, given: set[str]
) -> list[str]:
    """Remove what was written for another command or another denoiser, and say so."""
    command, notes = context.command.name, []
    unused = [key for key in BOOSTING_KEYS if key in values and key not in flags]
    if "by_sigma" in values and not _takes_rows(flags, _rows(values["by_sigma"])):
        unused.append("by_sigma")
    if unused:
        notes.append(f"{command} ignores {', '.join(unused)}")
    if isinstance(values.get("denoiser"), str):
        values["denoiser"] = denoiser_named(values["denoiser"])
    chosen = flags.get("denoiser") if "denoiser" in given else None
    if command == SHARE_DISAGREEMENT:
        chosen = "ksvd"
        if values.pop("denoiser", chosen) != chosen:
            raise UsageError(f"{command} always runs ksvd; remove the denoiser key")
    if chosen and values.get("denoiser", chosen) != chosen:
        foreign = [key for key in ("params", "by_sigma") if key in values and key not in unused]
        if foreign:
            notes.append(f"ignoring {' and '.join(foreign)}, written for {values['denoiser']}")
        unused += foreign
    for key in unused:
        del values[key]
    return notes


def _takes_rows(flags: Values, rows: dict[float, Boosting]) -> bool:
    """Rows are tuned as a whole, so a command that lacks one of their parameters takes none."""
    needs_rho = any(row.rho is not None or row.tau is not None for row in rows.values())
    needs_steps = any(row != Boosting(strength=row.strength) for row in rows.values())
    return ("rho" in flags or not needs_rho) and ("steps" in flags or not needs_steps)


def _converted(context: click.Context, params: Sequence[click.Parameter], values: Values) -> Values:
    options = {str(each.name): each for each in params if each.name != "config"}
    return {name: _convert(context, options, name, value) for name, value in values.items()}


def _convert(
    context: click.Context, options: dict[str, click.Parameter], name: str, value: Any
) -> Any:
    if name == "by_sigma":
        return _rows(value)
    if name == "params":
        return _params(value)
    option = options.get(name)
    if option is None:
        close = get_close_matches(name, [*options, "by_sigma"], n=1)
        hint = f"did you mean {close[0]}?" if close else "keys are the long options in --help"
        raise UsageError(f"unknown key {name}; {hint}")
    if option.multiple and value == []:
        raise UsageError(f"{name} is an empty list")
    if option.multiple or name == "inputs":
        items = value if isinstance(value, list) else [value]
        return tuple(_checked(context, option, item) for item in items)
    if name in AXES and isinstance(value, list):
        raise UsageError(f"{name} is a list, which only `sosboost compare` runs")
    return _checked(context, option, value)


def _checked(context: click.Context, option: click.Parameter, value: Any) -> Any:
    kinds, wanted = _toml_types(option.type)
    if isinstance(option.type, Rectangle) and isinstance(value, list):
        value = ",".join(map(str, value))
    if type(value) not in kinds:
        raise UsageError(f"{option.name} must be {wanted}, not {value!r}")
    _refuse_nul(str(option.name), value)
    if isinstance(option.type, click.Path):  # no shell has seen it
        value = str(Path(value).expanduser()) if value.startswith("~/") else value
    try:
        return option.type.convert(value, option, context)
    except click.BadParameter as error:
        raise UsageError(f"{option.name}: {error.message}") from None


def _refuse_nul(key: str, value: Any) -> None:
    """No flag can hold one, so no later code expects it."""
    if isinstance(value, str) and "\0" in value:
        raise UsageError(f"{key} holds a NUL character")


def _toml_types(kind: click.ParamType) -> tuple[tuple[type, ...], str]:
    if isinstance(kind, click.types.BoolParamType):
        return (bool,), "true or false"
    if isinstance(kind, click.types.IntParamType):
        return (int, float) if isinstance(kind, WholeNumber) else (int,), "a whole number"
    if isinstance(kind, Number):
        takes_text = isinstance(kind, NoiseLevel) or kind.word
        return (int, float, str) if takes_text else (int, float), "a number"
    return (str,), "text in quotes"


def _params(value: Any) -> Values:
    if isinstance(value, list) and all(isinstance(pair, str) for pair in value):
        value = parse_params(value)
    if not isinstance(value, dict):
        raise UsageError(f"params must be a table of the denoiser's settings, not {value!r}")
    for key, setting in value.items():
        if not isinstance(setting, str | int | float):
            raise UsageError(f"params.{key} must be a number, text, true or false")
        _refuse_nul(f"params.{key}", setting)
    return {key.replace("-", "_"): setting for key, setting in value.items()}


def _rows(value: Any) -> dict[float, Boosting]:
    if not isinstance(value, list) or not all(isinstance(row, dict) for row in value):
        raise UsageError("by_sigma must be written as [[by_sigma]] tables")
    rows = {}
    for row in map(_named, value):
        unknown = [key for key in row if key not in _ROW_KEYS]
        if unknown:
            raise UsageError(f"unknown key {unknown[0]} in by_sigma; use {', '.join(_ROW_KEYS)}")
        sigma = row.pop("sigma", None)
        require_number("the sigma of a by_sigma row", sigma, above=0)
        if sigma in rows:
            raise UsageError(f"by_sigma has two rows for sigma {sigma}")
        rows[float(sigma)] = RowWithScheme(**row) if "scheme" in row else Boosting(**row)
    return dict(sorted(rows.items()))
