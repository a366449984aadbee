"""PSNR and SSIM of one file against its clean version, gathered a frame or a part at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest

import numpy as np

from sosboost.compute.frames import Stack, mapped, sampled, samples_of
from sosboost.compute.metrics import psnr_from, similarity, squared_error
from sosboost.compute.scale import infer_range
from sosboost.compute.windows import WHOLE, Window
from sosboost.engine.results.records import Scores
from sosboost.errors import ImageError
from sosboost.io.files import Picture
from sosboost.io.missing import valid_values

_BRIGHTNESS_SAMPLES = 100_000


@dataclass(frozen=True)
class Truth:
    """Clean stacks, and how many of their units make one unit of the input."""

    stacks: Sequence[Stack]
    data_range: float | None
    """In the input's units."""
    factor: float = 1.0
    linear: bool = False
    """Whether its format holds linear light."""

    @classmethod
    def own(cls, picture: Picture) -> "Truth":
        """For a clean input, to which noise is added."""
        return cls(_comparable(picture), picture.data_range)

    @classmethod
    def of(cls, reference: Picture, picture: Picture, name: str) -> "Truth":
        require_same_layout(reference, picture, f"the reference {name}")
        reference = _with_polarity_of(picture, reference)
        factor = _unit_factor(reference, picture)
        data_range = reference.data_range and reference.data_range / factor
        return cls(_comparable(reference), data_range, factor, bool(reference.metadata.linear))


def _with_polarity_of(picture: Picture, reference: Picture) -> Picture:
    """Inverted, if one shows zero as white and the other as black. An array shows nothing."""
    first, other = picture.series[0].inverted, reference.series[0].inverted
    plain = reference if first else picture
    if (
        first == other
        or plain.format == "npy"
        or any(s.dtype.kind != "u" for s in reference.stacks)
    ):
        return reference
    series = [
        replace(one, pixels=mapped(partial(_inverted, one.white), one.pixels))
        for one in reference.series
    ]
    return replace(reference, series=series)


def _inverted(white: int | None, pixels: np.ndarray) -> np.ndarray:
    return (white or np.iinfo(pixels.dtype).max) - pixels


def _comparable(picture: Picture) -> list[np.ndarray]:
    """Floats get NaN for no-data. Integers keep their type, to which results are clipped."""
    return picture.stacks if picture.data_range else valid_values(picture)


def require_same_layout(other: Picture, picture: Picture, what: str) -> None:
    if _layout(other) != _layout(picture):
        raise ImageError(f"{what} is {_layout(other)}, but the input is {_layout(picture)}")


def _layout(picture: Picture) -> str:
    return " + ".join(
        f"{width}x{height} {'RGB' if channels == 3 else 'gray'}"
        + (f" in {frames} frames" if frames > 1 else "")
        for frames, height, width, channels in (stack.shape for stack in picture.stacks)
    )


def _unit_factor(reference: Picture, picture: Picture) -> float:
    """1, or the ratio of the two types' ranges: whichever makes the two equally bright.

    The types alone cannot tell, as floats made from 8 bits may run to 1 or to 255.
    """
    ratio = (reference.data_range or 1.0) / (picture.data_range or 1.0)
    if ratio == 1:
        return 1.0
    clean, noisy = _brightness(reference), _brightness(picture)
    if not (clean and noisy):
        return 1.0
    return min(1.0, ratio, key=lambda factor: abs(math.log(noisy * factor / clean)))


def _brightness(picture: Picture) -> float:
    stack = sampled(valid_values(picture)[0])
    values = stack.flat[:: 1 + stack.size // _BRIGHTNESS_SAMPLES].astype(float)
    finite = np.abs(values[np.isfinite(values)])
    return float(finite.mean()) if finite.size else 0.0


def data_range_of(given: float | None, picture: Picture, truth: Truth | None) -> float:
    declared = given or picture.data_range or (truth and truth.data_range)
    if declared:
        return float(declared)
    samples = samples_of(truth.stacks if truth else valid_values(picture))
    return infer_range(samples, linear=bool(picture.metadata.linear or (truth and truth.linear)))


class Score:
    """Errors are pooled over all frames, as if the file were one image."""

    def __init__(self, truth: Truth, data_range: float) -> None:
        self._truth = truth
        self._peak = data_range * truth.factor
        self._noisy = (0.0, 0)
        self._steps: list[tuple[float, int]] = []
        self._frame_steps: dict[tuple[int, int], list[tuple[float, int]]] = {}
        self._similarity = (0.0, 0)

    def add_step(self, at: tuple[int, int], image: np.ndarray, window: Window = WHOLE) -> None:
        """Measure a boosting step of the frame `at` (stack, frame), other than its last."""
        error = squared_error(self._clean(at, window), self._in_clean_units(image))
        self._frame_steps.setdefault(at, []).append(error)

    def add_frame(
        self,
        at: tuple[int, int],
        noisy: np.ndarray,
        result: np.ndarray,
        steps: int,
        window: Window = WHOLE,
    ) -> None:
        clean, result = self._clean(at, window), self._in_clean_units(result)
        noisy_error = squared_error(clean, self._in_clean_units(noisy), clip=False)
        self._noisy = _pooled(self._noisy, noisy_error)
        errors = [*self._frame_steps.pop(at, [])[: max(steps - 1, 0)], squared_error(clean, result)]
        # A frame that settles early keeps its last error through the later steps of the others.
        settled = self._steps[-1] if self._steps else (0.0, 0)
        self._steps = [
            _pooled(so_far or settled, error or errors[-1])
            for so_far, error in zip_longest(self._steps, errors)
        ]
        alike = similarity(clean, result, self._peak)
        if math.isfinite(alike[0]):
            self._similarity = _pooled(self._similarity, alike)

    def scores(self) -> Scores | None:
        if not self._steps or not self._steps[-1][1]:
            return None  # no pixel was a number in both images
        by_step = [float(psnr_from(*error, self._peak)) for error in self._steps]
        total, compared = self._similarity
        return Scores(
            psnr_noisy=float(psnr_from(*self._noisy, self._peak)),
            psnr_plain=by_step[0],
            psnr=by_step[-1],
            ssim=float(total / compared) if compared else None,
            psnr_steps=by_step,
        )

    def clean_part(self, at: tuple[int, int], window: Window) -> np.ndarray:
        """In the input's units."""
        return self._clean(at, window) / np.float32(self._truth.factor)

    def _clean(self, at: tuple[int, int], window: Window) -> np.ndarray:
        return self._truth.stacks[at[0]][at[1], *window]

    def _in_clean_units(self, image: np.ndarray) -> np.ndarray:
        return image if self._truth.factor == 1 else image * np.float32(self._truth.factor)


def _pooled(first: tuple[float, int], second: tuple[float, int]) -> tuple[float, int]:
    return first[0] + second[0], first[1] + second[1]
