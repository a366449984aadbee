"""Put floating-point results into the type that will hold them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_NOTABLE_SHIFT = 0.01
_FLOAT_STEPS = 16  # GDAL takes floats that are a few steps apart for equal


def cast(values: NDArray, dtype: np.dtype, white: int | None = None) -> NDArray:
    """Integers are rounded, and clipped to the type or to `white`. Floats never overflow.

    NaN is a ValueError in an integer type.
    """
    if dtype.kind == "f":
        with np.errstate(over="ignore", invalid="ignore"):
            result = values.astype(dtype)
        overflowed = np.isinf(result) & np.isfinite(values)
        result[overflowed] = np.copysign(np.finfo(dtype).max, result[overflowed])
        return result
    limits = np.iinfo(dtype)
    white = white or limits.max
    if values.dtype == dtype:  # 64-bit integers would not survive a float
        return np.minimum(values, white)
    if np.isnan(values).any():
        raise ValueError(f"the result has NaN, which {dtype} cannot hold")
    if values.dtype.kind == "f" and values.itemsize > 2 >= dtype.itemsize:  # Floats hold them all.
        return np.rint(values).clip(limits.min, white).astype(dtype)
    rounded = np.rint(values, dtype=np.float64)
    # As a float, the largest 64-bit integer is rounded up and out of range.
    result = np.clip(rounded, limits.min, np.nextafter(float(white), 0)).astype(dtype)
    result[rounded >= white] = white
    return result


def holds(dtype: np.dtype, value: float) -> bool:
    """Whether the type has this value, or for floats one close to it."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return not math.isfinite(value) or bool(np.isfinite(dtype.type(value)))
    limits = np.iinfo(dtype)
    return limits.min <= value <= limits.max and value == int(value)


def is_no_data(pixels: NDArray, no_data: Iterable[float]) -> NDArray[np.bool_]:
    """Where `pixels` have one of these values, as their type stores it."""
    found = np.zeros(pixels.shape, bool)
    for value in no_data:
        if holds(pixels.dtype, value):
            found |= np.isnan(pixels) if math.isnan(value) else pixels == pixels.dtype.type(value)
    return found


def keep_off(stored: NDArray, exact: NDArray, no_data: float, white: int | None = None) -> None:
    """Move each of `stored` that equals `no_data` a step towards its `exact` value, in place."""
    if not (math.isfinite(no_data) and holds(stored.dtype, no_data)):
        return
    value = stored.dtype.type(no_data)
    hit = stored == value
    if not hit.any():
        return
    if stored.dtype.kind == "f":
        floats = np.finfo(stored.dtype)
        step = max(_FLOAT_STEPS * float(floats.eps) * abs(no_data), float(floats.tiny))
        centre, low, high = float(value), float(floats.min), float(floats.max)
    else:
        limits = np.iinfo(stored.dtype)
        step, centre, low, high = 1, int(value), limits.min, white or limits.max
    below = centre - step if centre - step >= low else centre + step
    above = centre + step if centre + step <= high else centre - step
    stored[hit] = np.where(exact[hit] < value, stored.dtype.type(below), stored.dtype.type(above))


@dataclass
class Rounding:
    """What casting to integers has done to the values seen so far."""

    shift: float = 0.0
    magnitude: float = 0.0
    clipped: int = 0

    def add(self, exact: NDArray, stored: NDArray) -> None:
        if stored.dtype.kind == "f" or exact.dtype == stored.dtype:
            return
        error = np.subtract(stored, exact, dtype=np.result_type(stored, exact, np.float32))
        finite = np.isfinite(exact)
        counted = True if finite.all() else finite  # A sum with a mask is far slower.
        self.shift += float(error.sum(where=counted, dtype=np.float64))
        self.magnitude += float(np.abs(exact).sum(where=counted, dtype=np.float64))
        self.clipped += int(np.count_nonzero(np.abs(error) > 0.5))

    @property
    def mean_shift(self) -> float:
        """As a share of the mean magnitude, since signed values can have a mean of zero."""
        return self.shift / self.magnitude if self.magnitude else 0.0

    @property
    def shifts_the_mean(self) -> bool:
        return abs(self.mean_shift) > _NOTABLE_SHIFT
