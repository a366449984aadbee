"""Hand planes to other code in the form it expects, and check what comes back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from sosboost.denoisers.contract import WHITE, Planes, setting
from sosboost.errors import DenoiserError
from sosboost.processes.child import ProcessError, TimedOut

ImageFunction = Callable[[np.ndarray, float], Any]
"""Takes (H, W) or (H, W, 3) pixels and sigma."""

TIMEOUT_ADVICE = "(-p timeout=SECONDS changes the limit)"


@dataclass(frozen=True)
class Settings:
    """What users can say about any outside denoiser."""

    scale: float = setting(1.0, 1e-12, 1e12)
    """The value of white, for pixels and sigma."""
    clips: bool = False
    gray: bool = False
    """Hand over colour one channel at a time."""
    timeout: float = setting(600.0, 0, 1e6)
    """Seconds for one call; 0 is no limit."""


@contextmanager
def as_denoiser_error() -> Iterator[None]:
    """Report the failure of a denoiser's child process as a failure of the denoiser."""
    try:
        yield
    except TimedOut as error:
        raise DenoiserError(f"{error} {TIMEOUT_ADVICE}") from error
    except ProcessError as error:
        raise DenoiserError(str(error)) from error


def apply(
    name: str, function: ImageFunction, planes: Planes, sigma: float, settings: Settings
) -> Planes:
    """Run `function` on a copy of `planes` with white at `settings.scale`."""
    gain = settings.scale / WHITE
    result = np.empty_like(planes)
    group = 1 if settings.gray else len(planes)
    for first in range(0, len(planes), group):
        image = np.multiply(as_image(planes[first : first + group]), gain, order="C")
        if settings.clips:
            np.clip(image, 0, settings.scale, out=image)
        shape = image.shape
        answer = checked(name, function(image, float(sigma) * gain), shape)
        np.divide(answer, gain, out=as_image(result[first : first + group]))
    return result


def as_image(planes: Planes) -> np.ndarray:
    """A view of `planes` as (H, W) or (H, W, 3)."""
    return planes[0] if len(planes) == 1 else planes.transpose(1, 2, 0)


def checked(name: str, answer: Any, shape: tuple[int, ...]) -> np.ndarray:
    """`answer` as finite float32 pixels of `shape`, or a `DenoiserError` that says what it is."""
    try:
        pixels = np.asarray(answer)
    except (TypeError, ValueError, RuntimeError):
        pixels = np.asarray(None)
    if pixels.dtype.kind not in "fiu":
        found = f"{answer.dtype} values" if hasattr(answer, "dtype") else type(answer).__name__
        raise DenoiserError(f"{name} returned {found}, not an image of real numbers")
    if pixels.shape not in (shape, (*shape, 1)):
        raise DenoiserError(f"{name} returned shape {pixels.shape} for an image of shape {shape}")
    with np.errstate(over="ignore"):
        pixels = pixels.astype(np.float32, copy=False).reshape(shape)
    if not np.isfinite(pixels).all():
        raise DenoiserError(f"{name} returned NaN or infinite pixels")
    return pixels


def in_units_of(sent: np.ndarray, white: float, answer: Any, top: int | None = None) -> Any:
    """Read an integer answer in the units of the pixels that were `sent`.

    Some tools stretch white to the `top` that their file declares, or that of its type; others keep
    the numbers in any type that holds them. Denoising keeps the mean, which tells the two apart.
    """
    if not isinstance(answer, np.ndarray) or answer.dtype.kind not in "ub" or not answer.size:
        return answer
    top = top or (1 if answer.dtype.kind == "b" else np.iinfo(answer.dtype).max)
    expected, found = np.clip(sent, 0, white).mean(), answer.mean()
    gain = min(white / top, 1.0, key=lambda gain: abs(found * gain - expected))
    return np.multiply(answer, gain, dtype=np.float32)
