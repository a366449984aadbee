"""A trained network as a denoiser: `onnx:FILE`, run in overlapping tiles by ONNX Runtime."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from threading import Timer
from typing import Any

import numpy as np
import onnxruntime

from sosboost.denoisers.contract import Denoiser, ImageContext, Planes, configure, setting
from sosboost.denoisers.outside.exchange import TIMEOUT_ADVICE, Settings, apply, as_image, checked
from sosboost.denoisers.outside.windows import by_windows, padded_to
from sosboost.errors import DenoiserError, UsageError
from sosboost.processes.child import one_line

_DTYPES = {"tensor(float)": np.float32, "tensor(float16)": np.float16, "tensor(double)": np.float64}
_MULTIPLES = (1, 2, 4, 8, 16, 32, 64)
_SMALLEST_SIDE = 16
"""Smaller images are padded, as layers that mirror their borders refuse them."""


@dataclass(frozen=True)
class _ModelSettings(Settings):
    tile: int = setting(384, _SMALLEST_SIDE, 1 << 16)
    overlap: int = setting(32, 0, 1 << 14)
    """Pixels of context on each side of a tile that are computed and thrown away."""
    multiple: int = setting(0, 0, 1024)
    """Sides are padded to a multiple of this; 0 finds it by trial."""
    residual: bool = False
    """The model returns the noise, not the image."""


class OnnxModel(Denoiser):
    """Each tile runs on one thread, so the thread budget never changes the result."""

    outside = True

    def __init__(self, context: ImageContext, params: Mapping[str, Any], target: str) -> None:
        settings = self._settings = configure("onnx:", _ModelSettings(), params)
        self.clips = settings.clips
        path = Path(target).expanduser()
        if not path.is_file():
            raise UsageError(f"onnx:{target}: no such file")
        status = path.stat()
        model = _load(f"onnx:{target}", path.resolve(), status.st_mtime_ns, status.st_size)
        self._model = model
        self._multiple = settings.multiple or model.find_multiple(settings.timeout)
        height, width = (side or self._round_up(settings.tile) for side in model.size)
        self._tile = (height, width)
        overlap = settings.overlap
        if "overlap" not in params:
            overlap = min(overlap, min(self._tile) // 4)
        self._margin = self._round_up(overlap)
        if min(self._tile) <= 2 * self._margin:
            raise UsageError(
                f"{model.name}: tiles of {min(self._tile)} pixels leave nothing inside an overlap "
                f"of {self._margin} on each side; raise -p tile or lower -p overlap"
            )

    def __call__(self, planes: Planes, sigma: float) -> Planes:
        return apply(self._model.name, self._denoise, planes, sigma, self._settings)

    def _round_up(self, length: int) -> int:
        return math.ceil(length / self._multiple) * self._multiple

    def _denoise(self, image: np.ndarray, sigma: float) -> np.ndarray:
        planes = np.atleast_3d(image).transpose(2, 0, 1)
        height, width = image.shape[:2]
        sides = zip(self._model.size, (height, width), strict=True)
        least = (fixed or self._round_up(max(side, _SMALLEST_SIDE)) for fixed, side in sides)
        result = by_windows(
            lambda tile: self._model.denoise(tile, sigma, self._settings.timeout),
            padded_to(planes, *least),
            self._tile,
            self._margin,
        )[:, :height, :width]
        return as_image(planes - result if self._settings.residual else result)


class _Model:
    """A session, and what its inputs say about layout, channels, size and noise level."""

    def __init__(self, name: str, path: Path) -> None:
        self.name = name
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 4  # errors reach us as exceptions
        try:
            self._session = onnxruntime.InferenceSession(
                str(path), options, providers=["CPUExecutionProvider"]
            )
        except Exception as error:  # the runtime's errors share no narrower base
            raise UsageError(f"{name} is not a usable ONNX model: {one_line(error)}") from error
        self._read_inputs()
        self._multiple: int | None = 1 if all(self.size) else None

    def _read_inputs(self) -> None:
        inputs = sorted(self._session.get_inputs(), key=_unlike_an_image)
        if not 1 <= len(inputs) <= 2 or any(each.type not in _DTYPES for each in inputs):
            raise self._unsupported(inputs)
        self._image, self._level = inputs[0], inputs[1] if len(inputs) == 2 else None
        shape = _fixed_sides(self._image) or [0, 0, 0, 0]
        if len(shape) != 4:
            raise self._unsupported(inputs)
        self._channels_last = 1 <= shape[3] <= 4 and not 1 <= shape[1] <= 4
        batch, depth, height, width = np.take(shape, (0, 3, 1, 2)) if self._channels_last else shape
        if batch > 1 or depth > 4:
            raise self._unsupported(inputs)
        self.size = (int(height), int(width))
        self._level_is_channel = depth in (2, 4)
        self._channels = int(depth - self._level_is_channel)

    def _unsupported(self, inputs: list) -> UsageError:
        found = ", ".join(f"{each.name} {each.type} {each.shape}" for each in inputs) or "nothing"
        return UsageError(
            f"{self.name} takes {found}; a denoiser takes one floating-point image, (1, C, H, W) "
            "or (1, H, W, C), and at most a noise level beside it"
        )

    def find_multiple(self, timeout: float) -> int:
        """The least power of two at whose odd multiples the model keeps the size of its input."""
        if self._multiple is None:
            works = (each for each in _MULTIPLES if self._keeps_size(each, timeout))
            self._multiple = next(works, 1)  # if none does, each image reports the cause
        return self._multiple

    def _keeps_size(self, multiple: int, timeout: float) -> bool:
        side = multiple * (32 // multiple | 1)
        shape = (self._channels or 1, self.size[0] or side, self.size[1] or side)
        try:
            self._run(np.random.default_rng(0).random(shape, np.float32), 0.1, timeout)
        except DenoiserError as error:
            return isinstance(error.__cause__, TimeoutError)  # no other size would do better
        return True

    def denoise(self, planes: Planes, sigma: float, timeout: float) -> np.ndarray:
        if self._channels in (0, len(planes)):
            return self._run(planes, sigma, timeout)
        if self._channels == 1:
            return np.concatenate([self._run(plane[None], sigma, timeout) for plane in planes])
        # Three copies of one noise do not average out: luminance gets sqrt(3) times as much.
        colour = self._run(planes.repeat(3, axis=0), sigma * math.sqrt(3), timeout)
        return colour.mean(axis=0, keepdims=True)

    def _run(self, planes: Planes, sigma: float, timeout: float) -> np.ndarray:
        options = onnxruntime.RunOptions()
        alarm = Timer(timeout or None, setattr, (options, "terminate", True))  # type: ignore[arg-type]
        alarm.daemon = True
        alarm.start()
        try:
            answer = self._session.run(None, self._feed(planes, sigma), options)[0]
        except Exception as error:
            if options.terminate:
                cause = f"timed out after {timeout:g} s {TIMEOUT_ADVICE}"
                raise DenoiserError(f"{self.name} {cause}") from TimeoutError()
            raise DenoiserError(f"{self.name} failed: {one_line(error)}") from error
        finally:
            alarm.cancel()
        answer = checked(self.name, answer, self._as_batch(planes).shape)[0]
        return answer.transpose(2, 0, 1) if self._channels_last else answer

    def _as_batch(self, planes: np.ndarray) -> np.ndarray:
        return (planes.transpose(1, 2, 0) if self._channels_last else planes)[None]

    def _feed(self, planes: Planes, sigma: float) -> dict[str, np.ndarray]:
        level_map = np.full_like(planes[:1], sigma)
        pixels = np.concatenate([planes, level_map]) if self._level_is_channel else planes
        batch = np.ascontiguousarray(self._as_batch(pixels), _DTYPES[self._image.type])
        feed = {self._image.name: batch}
        if self._level is not None:
            sides = _fixed_sides(self._level)
            free = self._as_batch(level_map).shape if len(sides) == 4 else [1] * len(sides)
            shape = [fixed or side for fixed, side in zip(sides, free, strict=True)]
            feed[self._level.name] = np.full(shape, sigma, _DTYPES[self._level.type])
        return feed


def _fixed_sides(tensor: Any) -> list[int]:
    """The tensor's shape, with 0 for each free side."""
    return [side if isinstance(side, int) and side > 0 else 0 for side in tensor.shape]


def _unlike_an_image(tensor: Any) -> tuple[bool, bool]:
    """Sorts the image before the noise level: by shape, then by name, then as declared."""
    scalar = len(tensor.shape) != 4 or _fixed_sides(tensor)[1:] == [1, 1, 1]
    return scalar, any(word in tensor.name.lower() for word in ("sigma", "level", "map"))


@lru_cache(maxsize=2)
def _load(name: str, path: Path, *version: int) -> _Model:
    return _Model(name, path)
