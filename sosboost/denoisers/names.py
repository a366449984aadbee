"""The parts of a denoiser's name, such as `py:mine.py:f`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

_PREFIXES = ("py", "cmd", "onnx")


class DenoiserSpec(NamedTuple):
    prefix: str | None
    """None for a built-in denoiser, a plugin or a callable."""
    target: str

    @classmethod
    def parse(cls, name: str | Callable[..., Any]) -> "DenoiserSpec":
        prefix, colon, target = str(name).partition(":")
        return cls(prefix, target) if colon and prefix in _PREFIXES else cls(None, str(name))

    @property
    def module_and_function(self) -> tuple[str, str]:
        module, _, function = self.target.rpartition(":")
        return module, function

    def with_absolute_path(self) -> "DenoiserSpec":
        """The same denoiser for a process in another folder."""
        module, function = self.module_and_function
        if self.prefix == "onnx":
            return self._replace(target=str(Path(self.target).absolute()))
        if self.prefix == "py" and module.endswith(".py"):
            return self._replace(target=f"{Path(module).absolute()}:{function}")
        return self

    def __str__(self) -> str:
        return f"{self.prefix}:{self.target}" if self.prefix else self.target
