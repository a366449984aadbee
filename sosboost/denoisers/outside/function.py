"""Python functions as denoisers: `py:MODULE:FUNCTION`, a callable, or another package's plugin."""

import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass, fields
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

import numpy as np

from sosboost.denoisers.contract import WHITE, Denoiser, ImageContext, Planes, configure
from sosboost.denoisers.names import DenoiserSpec
from sosboost.denoisers.outside.exchange import ImageFunction, Settings, apply, in_units_of
from sosboost.denoisers.outside.remote import RemoteFunction
from sosboost.errors import DenoiserError, UsageError
from sosboost.processes.child import one_line

PLUGIN_GROUP = "sosboost.denoisers"
_SETTINGS = [field.name for field in fields(Settings)]


class PythonFunction(Denoiser):
    """`MODULE:FUNCTION` or `FILE.py:FUNCTION`, called in a worker process.

    A setting that is not one of `Settings` goes to the function as a keyword.
    """

    outside = True

    def __init__(
        self, context: ImageContext, params: Mapping[str, Any], target: str, name: str | None = None
    ) -> None:
        name = name or f"py:{target}"
        ours = {key: value for key, value in params.items() if key in _SETTINGS}
        theirs = {key.replace("-", "_"): params[key] for key in params if key not in _SETTINGS}
        self._settings = configure(name, Settings(), ours)
        self.clips = self._settings.clips
        module, attribute = DenoiserSpec("py", target).module_and_function
        if not module or not attribute:
            raise UsageError(f"{name} must have the form py:MODULE:FUNCTION")
        folders: tuple[str, ...] = (str(Path.cwd()),)
        if module.endswith(".py") and Path(module).is_file():
            folders = (str(Path(module).absolute().parent), *folders)
            module = Path(module).stem
        self._function = RemoteFunction(name, module, attribute, self._settings.timeout, folders)
        self._function.check()
        self._keywords = self._function.keywords().read(name, theirs, _SETTINGS) if theirs else {}

    def __call__(self, planes: Planes, sigma: float) -> Planes:
        return apply(self._function.name, self._denoise, planes, sigma, self._settings)

    def _denoise(self, image: np.ndarray, sigma: float) -> Any:
        answer = self._function(image, sigma, **self._keywords)
        return in_units_of(image, self._settings.scale, answer)


@dataclass(frozen=True)
class _CallbackSettings:
    gray: bool = False


class Callback(Denoiser):
    """A callable given to the library. It runs in this process, on unscaled pixels and sigma."""

    outside = True

    def __init__(
        self, context: ImageContext, params: Mapping[str, Any], function: ImageFunction
    ) -> None:
        self._function = function
        self._name = f"denoiser {getattr(function, '__name__', type(function).__name__)}"
        chosen = configure(self._name, _CallbackSettings(), params)
        self._settings = Settings(scale=WHITE, gray=chosen.gray)

    def __call__(self, planes: Planes, sigma: float) -> Planes:
        return apply(self._name, self._denoise, planes, sigma, self._settings)

    def _denoise(self, image: np.ndarray, sigma: float) -> Any:
        try:
            return self._function(image, sigma)
        except Exception as error:
            raise DenoiserError(f"{self._name} raised {_describe(error)}") from error


def plugin_names() -> list[str]:
    """The denoisers that installed packages offer. None of them is imported."""
    return sorted(_plugins())


def load_plugin(name: str) -> tuple[Any, ...]:
    """The plugin's `Denoiser` subclass. For a function: `PythonFunction`, and what that takes."""
    entry = _plugins().get(name)
    if entry is None:
        raise UsageError(f"no installed package offers a denoiser named {name!r}")
    try:
        plugin = _import_plugin(entry)
    except Exception as error:
        raise UsageError(f"plugin {name} could not be loaded: {_describe(error)}") from error
    if isinstance(plugin, type) and issubclass(plugin, Denoiser):
        return (plugin,)
    return PythonFunction, f"{entry.module}:{entry.attr}", name


@cache
def _import_plugin(entry: EntryPoint) -> Any:
    with redirect_stdout(sys.stderr):  # stdout may be carrying an image
        return entry.load()


@cache
def _plugins() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=PLUGIN_GROUP)}


def _describe(error: Exception) -> str:
    return one_line(f"{type(error).__name__}: {error}")
