"""The record of one image, and how JSON and CSV spell it."""

import json
import math
import os
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from types import UnionType
from typing import Any, TypedDict, get_args, get_origin, is_typeddict

from sosboost import __version__
from sosboost.engine.limits import parsing, within_limits

Fields = dict[str, Any]
"""Values by name, in JSON's types."""

LOG_VERSION = 4
"""Version 3 ends with `settings`, 2 with `neighbours`, and 1, which states none, with `noise`."""


@dataclass(frozen=True, kw_only=True)
class Scores:
    """How near an image is to its clean version. A log has these as fields of the record."""

    psnr_noisy: float | None = None
    psnr_plain: float | None = None
    psnr: float
    ssim: float | None = None
    psnr_steps: list[float] | None = None


class Verdict(TypedDict):
    """What the gates say of one image."""

    verdict: str
    """Either pass or fail."""
    baseline: float | None
    change: float | None
    why: str | None
    """The cause of a failure, or what a pass has left unchecked."""


@dataclass
class Record:
    """What a log says of one image, in the log's order.

    A new field is one more line at the end. Its type decides how a CSV cell is read.
    """

    input: str
    output: str | None = None
    status: str = "ok"
    error: str | None = None
    denoiser: str | None = None
    scheme: str | None = None
    sigma: float | None = None
    data_range: float | None = None
    rho: float | None = None
    tau: float | None = None
    sigma_scale: float | None = None
    steps: int | None = None
    seed: int | None = None
    scores: Scores | None = None
    seconds: float | None = None
    version: str | None = __version__
    strength: float | None = None
    noise: Fields | None = None
    warnings: list[str] = field(default_factory=list)
    input_sha256: str | None = None
    options_sha256: str | None = None
    output_sha256: str | None = None
    log_version: int | None = LOG_VERSION
    neighbours: Fields | None = None
    settings: Fields | None = None
    kept_as: str | None = None
    """For a skipped output that is not current: "stale" or "edited"."""
    run_warnings: list[str] | None = None
    """Those of `warnings` that are about this run and not the output, which a later run drops."""
    gate: Verdict | None = None
    networks: str | None = None
    """For a measured image, a digest of the trained weights that the run had."""
    scene_removed: list[float | None] | None = None
    """For each stack, how far what was removed repeats from frame to frame."""
    plain_pass: str | None = None
    """It is "first stage" where that pass is shorter than the one that `denoise` runs."""
    trial: Fields | None = None
    """What a trial chose, and by what margin."""
    combination: str | None = None
    """In a comparison, the options that tell it from the other records of its input."""

    @property
    def psnr(self) -> float | None:
        return self.scores.psnr if self.scores else None

    @property
    def key(self) -> Hashable:
        """A later record with the same key replaces this one in a log."""
        return key_for(self.input, self.output, self.combination)

    @property
    def is_left_out(self) -> bool:
        """Whether the image was found, but was no part of the run."""
        return self.status == "skipped" and not self.output and self.scores is None

    def as_fields(self) -> Fields:
        holders = dict.fromkeys(_SCORE_FIELDS, self.scores)
        return {name: getattr(holders.get(name, self), name, None) for name in FIELDS}

    @classmethod
    def from_fields(cls, logged: Mapping[str, Any]) -> "Record":
        """Undo `as_fields`. A value that is absent, or not of its field's type, becomes None."""
        values = {name: _if_of_type(logged.get(name), _TYPES[name]) for name in FIELDS}
        values["psnr"] = psnr_of(values)
        values["warnings"] = [str(warning) for warning in values["warnings"] or ()]
        scores = {name: values.pop(name) for name in _SCORE_FIELDS}
        return cls(**values, scores=None if scores["psnr"] is None else Scores(**scores))


def _types_in(holder: type) -> dict[str, type]:
    """The plain type of each field, such as `list` for `list[float] | None`."""
    types: dict[str, type] = {}
    for each in fields(holder):
        declared: Any = get_args(each.type)[0] if isinstance(each.type, UnionType) else each.type
        if declared is Scores:
            types |= _types_in(Scores)
        elif is_typeddict(declared):
            types[each.name] = dict
        else:
            types[each.name] = get_origin(declared) or declared
    return types


_TYPES = _types_in(Record)
_SCORE_FIELDS = tuple(_types_in(Scores))
FIELDS = tuple(_TYPES)
DIGESTS = ("input_sha256", "options_sha256", "output_sha256")
_ABSENT = {"", "null", "none", "nan", "na", "n/a", "#n/a"}

# What a spreadsheet would run as a formula. Apostrophes count, so that the guard can be undone.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


def _if_of_type(value: Any, kind: type) -> Any:
    accepted = (int, float) if kind in (int, float) else (kind,)
    return value if type(value) in accepted else None


def key_for(input: str, output: str | None, combination: str | None = None) -> Hashable:
    return output_key(output) if output else (input, combination)


def output_key(output: str | Path) -> str:
    """The same for `out/a.png` and `./out/a.png`."""
    return os.path.normcase(os.path.abspath(output))  # noqa: PTH100 - links are not followed


def left_out_record(label: str, reason: str) -> Record:
    return Record(label, status="skipped", warnings=[reason])


def strict(value: Any) -> Any:
    """`value` with None for each infinity and NaN, which JSON cannot hold."""
    if isinstance(value, Mapping):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    return json.dumps(strict(value), allow_nan=False)


def to_cell(value: Any) -> str:
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) else value
    return "" if strict(value) is None else to_json(value)


def from_cell(name: str, cell: str) -> Any:
    """Undo `to_cell`, also after a spreadsheet has saved it. Raises ValueError."""
    kind = _TYPES[name]
    if kind is str:
        return (cell.removeprefix("'") if _FORMULA.match(cell) else cell) or None
    if cell.strip().lower() in _ABSENT:
        return None
    if kind in (list, dict):
        with parsing():
            value = json.loads(cell)
        return within_limits(value)
    if kind is int and cell.strip().isdecimal():  # A float would round a long seed.
        with parsing():
            whole = int(cell)
        return within_limits(whole)
    number = float(cell.replace(",", "."))
    return round(number) if kind is int else number


def psnr_of(record: Mapping[str, Any]) -> Any:
    """The PSNR of a record. A null that also ends the list of steps was measured: infinity."""
    steps = record.get("psnr_steps")
    if record.get("psnr") is None and isinstance(steps, list) and steps[-1:] == [None]:
        return math.inf
    return record.get("psnr")
