"""Any program as a denoiser: `cmd:TEMPLATE`, with the image passed in temporary files."""

import dataclasses
import re
import shlex
import shutil
import sys
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from sosboost.denoisers.contract import Denoiser, ImageContext, Planes, configure
from sosboost.denoisers.outside.exchange import Settings, apply, as_denoiser_error, in_units_of
from sosboost.errors import ImageError, UsageError
from sosboost.io.files import read
from sosboost.io.picture import Series, without_single_sample
from sosboost.processes.child import Child, one_line

_FORMATS: dict[str, tuple[str, type]] = {
    "tiff": ("tif", np.float32),
    "tiff8": ("tif", np.uint8),
    "tiff16": ("tif", np.uint16),
    "png": ("png", np.uint8),
    "png16": ("png", np.uint16),
    "pnm": ("pnm", np.uint8),
    "pnm16": ("pnm", np.uint16),
}
_ALIASES = {"tif": "tiff", "png8": "png", "pnm8": "pnm", "pgm": "pnm", "ppm": "pnm"}
_PLACEHOLDER = re.compile(r"\{(input|output|sigma)\}")
_SHELL_SYNTAX = {"|", "<", ">", "&&", ";"}


@dataclasses.dataclass(frozen=True)
class _CommandSettings(Settings):
    format: str = "tiff"


class Command(Denoiser):
    """Runs the template once a call, with `{input}`, `{output}` and `{sigma}` filled in."""

    outside = True

    def __init__(self, context: ImageContext, params: Mapping[str, Any], target: str) -> None:
        self._words = _parse(target)
        self._name = f"cmd:{self._words[0]}"
        settings = configure("cmd:", _CommandSettings(), params)
        chosen = _ALIASES.get(settings.format.lower(), settings.format.lower())
        if chosen not in _FORMATS:
            known = ", ".join(_FORMATS)
            raise UsageError(f"cmd: setting format must be one of {known}, not {settings.format!r}")
        self._suffix, self._dtype = _FORMATS[chosen]
        self._sigma_gain = 1.0
        if self._dtype is not np.float32:
            # The file's type fixes white, so `scale` is left to say what sigma is measured in.
            white = float(np.iinfo(self._dtype).max)
            self._sigma_gain = settings.scale / white if "scale" in params else 1.0
            settings = dataclasses.replace(settings, scale=white, clips=True)
        self._settings = settings
        self.clips = settings.clips

    def __call__(self, planes: Planes, sigma: float) -> Planes:
        return apply(self._name, self._denoise, planes, sigma, self._settings)

    def _denoise(self, image: np.ndarray, sigma: float) -> np.ndarray:
        suffix = self._suffix
        if suffix == "pnm":
            suffix = "pgm" if image.ndim == 2 else "ppm"
        with TemporaryDirectory(prefix="sosboost-", ignore_cleanup_errors=True) as folder:
            source, result = Path(folder, f"input.{suffix}"), Path(folder, f"output.{suffix}")
            whole = self._dtype is not np.float32
            _write(source, np.rint(image).astype(self._dtype) if whole else image)
            level = np.format_float_positional(
                sigma * self._sigma_gain, precision=7, fractional=False, trim="-"
            )
            values = {"input": str(source), "output": str(result), "sigma": level}
            words = [_PLACEHOLDER.sub(lambda found: values[found[1]], w) for w in self._words]
            answer = self._run(words, result)
            pixels = _with_channels_of(image, without_single_sample(np.array(answer.pixels[0])))
        return in_units_of(image, self._settings.scale, pixels, answer.white)

    def _run(self, words: list[str], result: Path) -> Series:
        with as_denoiser_error(), closing(Child(self._name, words)) as child:
            child.wait_until(child.has_exited, self._settings.timeout)
            if child.process.returncode != 0:
                raise child.failure()
            if not result.is_file():
                hint = " (no shell reads the template)" if _SHELL_SYNTAX & set(words) else ""
                raise child.failure(f"wrote no output file{hint}")
            try:
                return read(result, name=result.name).series[0]
            except ImageError as error:
                raise child.failure(f"wrote an unreadable file: {one_line(error)}") from error


def _parse(template: str) -> list[str]:
    try:
        words = split_words(template, windows=sys.platform == "win32")
    except ValueError as error:
        raise UsageError(f"cmd: template {template!r} cannot be read: {error}") from error
    for placeholder in ("{input}", "{output}"):
        if not any(placeholder in word for word in words):
            raise UsageError(f"cmd: template {template!r} lacks {placeholder}")
    program = shutil.which(words[0])
    if program is None:
        raise UsageError(f"cmd: program {words[0]!r} was not found, or is not executable")
    # Windows starts a .bat or .cmd file only by its full name.
    return [program, *words[1:]] if sys.platform == "win32" else words


def split_words(template: str, *, windows: bool) -> list[str]:
    """Split as a shell would. On Windows, a backslash parts folders and escapes nothing."""
    lexer = shlex.shlex(template, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    lexer.escape = "" if windows else "\\"
    return list(lexer)


def _write(path: Path, pixels: np.ndarray) -> None:
    gray = pixels.ndim == 2
    if path.suffix == ".tif":
        tifffile.imwrite(path, pixels, photometric="minisblack" if gray else "rgb", metadata=None)
    elif path.suffix == ".png":
        path.write_bytes(imagecodecs.png_encode(pixels, level=1))
    else:
        height, width = pixels.shape[:2]
        header = f"P{5 if gray else 6}\n{width} {height}\n{np.iinfo(pixels.dtype).max}\n"
        path.write_bytes(header.encode() + pixels.astype(pixels.dtype.newbyteorder(">")).tobytes())


def _with_channels_of(sent: np.ndarray, answer: np.ndarray) -> np.ndarray:
    """Undo changes of layout that lose nothing: added alpha, gray as RGB, neutral RGB as gray."""
    if answer.ndim == 3 and answer.shape[2] in (2, 4) and np.all(answer[..., -1] == answer.max()):
        answer = answer[..., 0] if answer.shape[2] == 2 else answer[..., :3]
    if sent.ndim == 2 and _is_neutral(answer):
        return answer[..., 0]
    if answer.ndim == 2 and _is_neutral(sent):
        return np.dstack([answer] * 3)
    return answer


def _is_neutral(image: np.ndarray) -> bool:
    return image.shape[2:] == (3,) and bool(np.all(image == image[..., :1]))
