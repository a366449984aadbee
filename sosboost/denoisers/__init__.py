"""The denoisers, by name. Each is imported on use, so that a run loads only its own kernels."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

from sosboost.denoisers.names import DenoiserSpec
from sosboost.errors import UsageError

if TYPE_CHECKING:  # The command line's help reads this module, and must not wait for NumPy.
    from sosboost.denoisers.contract import Denoiser, ImageContext

BUILT_IN = {
    "bm3d": "bm3d:BM3D",
    "nlm": "nlm:NonLocalMeans",
    "ksvd": "ksvd:KSVD",
    "epll": "epll:EPLL",
    "tv": "outside.packages:TotalVariation",
    "wavelet": "outside.packages:Wavelet",
    "bm3d-ref": "outside.packages:ReferenceBM3D",
}
PREFIXED = {
    "py": "outside.function:PythonFunction",
    "cmd": "outside.command:Command",
    "onnx": "outside.onnx:OnnxModel",
}


def class_of(name: str | Callable[..., Any]) -> "type[Denoiser]":
    """The denoiser's class, whose attributes describe it without its being built."""
    return _resolved(name)[0]


def create(
    name: str | Callable[..., Any], context: "ImageContext", params: Mapping[str, Any]
) -> "Denoiser":
    """A fresh denoiser for one image."""
    kind, *targets = _resolved(name)
    return kind(context, params, *targets)


def _resolved(name: str | Callable[..., Any]) -> tuple[Any, ...]:
    """The class, followed by what it takes besides a context and settings."""
    if callable(name):
        return _load("outside.function:Callback"), name
    if name in BUILT_IN:
        return (_load(BUILT_IN[name]),)
    prefix, target = DenoiserSpec.parse(name)
    if prefix:
        return _load(PREFIXED[prefix]), target
    plugins = _load("outside.function:plugin_names")()
    if name in plugins:
        return _load("outside.function:load_plugin")(name)
    known = ", ".join([*BUILT_IN, *plugins, "py:MODULE:FUNCTION", "cmd:TEMPLATE", "onnx:FILE"])
    raise UsageError(f"unknown denoiser {name!r}; choose from {known}")


def _load(path: str) -> Any:
    module, attribute = path.split(":")
    return getattr(import_module(f"{__name__}.{module}"), attribute)
