"""The record of one image, and how JSON and CSV spell it."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

from sosboost import __version__

Record = dict[str, Any]

LOG_VERSION = 3
"""Version 2 lacks `settings`. Version 1 ends with `noise`, and does not state its version."""
DIGESTS = ("input_sha256", "options_sha256", "output_sha256")
FIELDS = (
    *("input", "output", "status", "error", "denoiser", "scheme", "sigma", "data_range"),
    *("rho", "tau", "sigma_scale", "steps", "seed", "psnr_noisy", "psnr_plain", "psnr", "ssim"),
    *("psnr_steps", "seconds", "version", "strength", "noise"),
    *("warnings", *DIGESTS, "log_version", "neighbours", "settings"),
)
_TEXT_FIELDS = {"input", "output", "status", "error", "denoiser", "scheme", "version", *DIGESTS}
_NESTED_FIELDS = {"psnr_steps", "noise", "warnings", "neighbours", "settings"}
_WHOLE_FIELDS = {"steps", "seed", "log_version"}
_ABSENT = {"", "null", "none", "nan", "na", "n/a", "#n/a"}

# What a spreadsheet would run as a formula. Apostrophes count, so that the guard can be undone.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


def blank_record(label: str, output: str | None, status: str) -> Record:
    record = dict.fromkeys(FIELDS) | {"input": label, "output": output, "status": status}
    return record | {"version": __version__, "warnings": [], "log_version": LOG_VERSION}


def left_out_record(label: str, reason: str) -> Record:
    return blank_record(label, None, "skipped") | {"warnings": [reason]}


def is_left_out(record: Mapping[str, Any]) -> bool:
    """Whether the image was found, but was no part of the run."""
    return record["status"] == "skipped" and not record["output"] and psnr_of(record) is None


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


def from_cell(field: str, cell: str) -> Any:
    """Undo `to_cell`, also after a spreadsheet has saved it. Raises ValueError."""
    if field in _TEXT_FIELDS:
        return (cell.removeprefix("'") if _FORMULA.match(cell) else cell) or None
    if cell.strip().lower() in _ABSENT:
        return None
    if field in _NESTED_FIELDS:
        return json.loads(cell)
    number = float(cell.replace(",", "."))
    return round(number) if field in _WHOLE_FIELDS else number


def psnr_of(record: Mapping[str, Any]) -> Any:
    """The PSNR of a record. A null that also ends the list of steps was measured: infinity."""
    steps = record.get("psnr_steps")
    if record.get("psnr") is None and isinstance(steps, list) and steps[-1:] == [None]:
        return math.inf
    return record.get("psnr")
