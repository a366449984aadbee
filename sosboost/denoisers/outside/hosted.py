"""What runs in the worker of a `py:` denoiser: import one function, then call it on request."""

import sys
import traceback
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from sosboost.denoisers.outside.keywords import Keywords

_function: Any = None


def load(module_path: list[str], module: str, attribute: str) -> str | None:
    """Import the function that `call` will call. Returns what went wrong, if anything did."""
    global _function
    sys.path[:] = module_path
    try:
        _function = reduce(getattr, attribute.split("."), import_module(module))
        if not callable(_function):
            raise TypeError(f"{attribute} is not a function")
    except Exception as error:
        return f"could not be loaded: {_describe(error)}"
    return None


def keywords() -> Keywords:
    return Keywords.of(_function)


def call(arguments: tuple, named: dict[str, Any]) -> tuple[np.ndarray | None, str | None]:
    """Either the pixels that the function returned, or what went wrong."""
    try:
        answer = _function(*arguments, **named)
        pixels = np.asarray(answer) if hasattr(answer, "__array__") else None
    except Exception as error:
        return None, f"raised {_describe(error)}"
    if pixels is None or pixels.dtype.hasobject:
        return None, f"returned {type(answer).__name__}, not an array"
    return pixels, None


def _describe(error: Exception) -> str:
    text = f"{type(error).__name__}: {error}"
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if frame.filename != __file__ and "importlib" not in frame.filename:
            return f"{text} ({Path(frame.filename).name}, line {frame.lineno})"
    return text
