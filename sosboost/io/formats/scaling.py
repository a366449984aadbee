"""Samples that a file stores as numbers to be scaled: value = slope * stored + intercept."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sosboost.compute.casting import cast, keep_off


class Scaling(NamedTuple):
    dtype: np.dtype  # as stored, in the file's byte order
    slope: float = 1.0
    intercept: float = 0.0
    blank: int | None = None  # the stored value of a missing pixel

    @property
    def _native(self) -> np.dtype:
        return self.dtype.newbyteorder("=")

    @property
    def _flips_sign(self) -> bool:
        """Whether it is the way to store unsigned integers in signed ones, or the reverse."""
        half = 2 ** (8 * self.dtype.itemsize - 1)
        return self.slope == 1 and self.intercept == {"i": half, "u": -half}.get(self.dtype.kind)

    @property
    def is_fractional(self) -> bool:
        """Whether the values are floats, which are quantised again on writing."""
        return (self.slope, self.intercept) != (1, 0) and not self._flips_sign

    @property
    def no_data(self) -> tuple[float, ...]:
        """Among the values. Floats have NaN instead."""
        if self.blank is None or self.is_fractional:
            return ()
        return (self.blank + int(self.intercept),)

    @property
    def value_type(self) -> np.dtype:
        return self.values(np.zeros(1, self.dtype)).dtype

    def values(self, stored: np.ndarray) -> np.ndarray:
        stored = stored.astype(self._native)
        if self._flips_sign:
            return _flip_sign(stored)
        if not self.is_fractional:
            return stored
        # float32 only where it tells all levels apart with room to spare.
        narrow = self.dtype.itemsize <= 2 and abs(self.intercept / self.slope) < 2**19
        values: np.ndarray = stored.astype(np.float32 if narrow else np.float64)
        values *= self.slope
        values += self.intercept
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        return values

    def stored(self, values: np.ndarray) -> np.ndarray:
        if not self.is_fractional and (values.dtype.kind != "f" or self.dtype.kind == "f"):
            return (_flip_sign(values) if self._flips_sign else values).astype(self.dtype)
        exact = (values.astype(np.float64) - self.intercept) / self.slope
        if self.blank is None:
            return cast(exact, self._native).astype(self.dtype)
        stored = cast(np.nan_to_num(exact), self._native)
        keep_off(stored, exact, self.blank)
        stored[np.isnan(exact)] = self.blank
        return stored.astype(self.dtype)


def common_scale(
    dtype: np.dtype, rescales: Sequence[tuple[float, float]]
) -> tuple[tuple[float, float], list[Scaling]]:
    """The steepest of these slopes and intercepts, and what puts each frame's values in its units.

    If all are the same, no frame needs a scaling.
    """
    slope, intercept = common = max(rescales, key=lambda rescale: abs(rescale[0]))
    if len(set(rescales)) == 1:
        return common, []
    return common, [Scaling(dtype, own / slope, (at - intercept) / slope) for own, at in rescales]


def in_common_units(stored: Iterable[np.ndarray], scalings: list[Scaling]) -> list[np.ndarray]:
    """Each array under its scaling from `common_scale`."""
    if not scalings:
        return list(stored)
    pairs = zip(stored, scalings, strict=True)
    return [values * np.float64(one.slope) + one.intercept for values, one in pairs]


def _flip_sign(pixels: np.ndarray) -> np.ndarray:
    size = pixels.itemsize
    flipped = pixels.view(f"u{size}") ^ np.array(1 << 8 * size - 1, f"u{size}")
    return flipped.view(f"{'u' if pixels.dtype.kind == 'i' else 'i'}{size}")
