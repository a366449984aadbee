"""The options that shaped an output, as the log spells them."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import PurePath
from typing import Any

from sosboost.amount import Amount
from sosboost.boosting.method import Boosting, Method
from sosboost.denoisers.names import DenoiserSpec
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import ImageOptions, NoiseProfile
from sosboost.engine.results.records import Fields


def settings_of(options: ImageOptions, job: Job) -> Fields:
    """Each option that is set, under its name in a config. A new option appears by itself."""
    method = options.method
    settings = _flat(options) | {"format": job.output_format, "sequence": bool(job.context)}
    settings["params"] = {key: _typed(value) for key, value in method.params.items()}
    settings["by_sigma"] = [{"sigma": at} | _set(_flat(row)) for at, row in method.by_sigma.items()]
    return _set(settings)


def settings_in_words(options: ImageOptions) -> str:
    """For the record in an output. It names no folder, so that equal runs give equal bytes."""
    method = options.method
    settings = _set(_flat(options) | {"params": None, "by_sigma": bool(method.by_sigma)})
    prefix, target = DenoiserSpec.parse(method.denoiser)
    settings["denoiser"] = prefix or target
    if prefix in ("py", "onnx"):
        settings["denoiser"] += f":{PurePath(target).name}"
    if options.noise:
        settings["noise"] = "profile"
    elif not options.noise_from:
        settings.setdefault("sigma", "auto")
    flags = {name.replace("_", "-"): value for name, value in settings.items()}
    return ", ".join(name if value is True else f"{name} {value}" for name, value in flags.items())


def _flat(group: Any) -> Fields:
    settings: Fields = {}
    for name in (field.name for field in fields(group) if field.compare):
        value = getattr(group, name)
        settings |= _flat(value) if isinstance(value, Method | Boosting) else {name: _plain(value)}
    return settings


def _set(settings: Fields) -> Fields:
    return {k: v for k, v in settings.items() if v is not False and v not in (None, {}, [])}


def _plain(value: Any) -> Any:
    """`value` in JSON's types."""
    if isinstance(value, Amount):
        return str(value) if value.percent else value.value
    if isinstance(value, NoiseProfile):
        return value.name
    if is_dataclass(value):
        return _set(_flat(value))
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value if isinstance(value, str | int | float | None) else str(value)


def _typed(value: Any) -> Any:
    """A number or a switch from `-p`, as a config would have given it."""
    with suppress(ValueError, TypeError, OverflowError, RecursionError):
        if isinstance(number := json.loads(value), int | float) and math.isfinite(number):
            return number
    return _plain(value)
