"""The steps that whiten one frame's noise. Each has a `forward` and an `inverse`.

They pass planes (C, H, W) along. The first step to change them makes a copy, and the later ones
work on that in place, because a large picture has no room for more.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.resample import cell_means, interpolated
from sosboost.compute.strips import each_strip
from sosboost.noise.add import float_type_for
from sosboost.noise.clipping import declip
from sosboost.noise.place import LevelMap
from sosboost.noise.stabilise import BiasCorrection, Stabiliser
from sosboost.restore.holes import fill_holes

_BASE_CELL = 32  # In pixels. It is four patches wide, so the base holds next to no noise.


class Step:
    """A step that has nothing to do in one direction leaves that method as it is here."""

    def forward(self, planes: NDArray) -> NDArray:
        return planes

    def inverse(self, planes: NDArray) -> NDArray:
        return planes


def forward(steps: Sequence[Step], frame: NDArray) -> NDArray:
    """From a frame (H, W, C) to the planes that a denoiser gets."""
    planes = frame.transpose(2, 0, 1)
    for step in steps:
        planes = step.forward(planes)
    return planes


def inverse(steps: Sequence[Step], planes: NDArray) -> NDArray:
    """From denoised planes, which are overwritten, to a frame (H, W, C) in the input's units."""
    for step in reversed(steps):
        planes = step.inverse(planes)
    return planes.transpose(1, 2, 0)


@dataclass
class KeepGrain(Step):
    """Give back a `share` of the brightness that was removed from `frame`, and no colour."""

    frame: NDArray
    share: float

    def inverse(self, planes: NDArray) -> NDArray:
        def mix(rows: slice) -> None:
            with np.errstate(invalid="ignore"):
                removed = self.frame[rows].transpose(2, 0, 1) - planes[:, rows]
            planes[:, rows] += self.share * np.nan_to_num(removed).mean(axis=0)

        each_strip(mix, *planes.shape[1:])
        return planes


@dataclass
class KeepClean(Step):
    """Give back the pixels of `frame` wherever `levels` says that it has no noise."""

    frame: NDArray
    levels: LevelMap

    def inverse(self, planes: NDArray) -> NDArray:
        def restore(rows: slice) -> None:
            noisy = self.frame[rows].transpose(2, 0, 1)
            share = self.levels.resampled(self.levels.factors > 0, rows, planes.shape[1:])
            with np.errstate(invalid="ignore"):
                change = np.nan_to_num(planes[:, rows] - noisy)
            np.copyto(planes[:, rows], noisy + share * change, where=share < 1)

        each_strip(restore, *planes.shape[1:])
        return planes


@dataclass
class Declip(Step):
    """Undo the shift of the mean where the noise of `frame` was cut off at black or at white."""

    frame: NDArray

    def inverse(self, planes: NDArray) -> NDArray:
        declip(planes.transpose(1, 2, 0), self.frame)
        return planes


@dataclass
class Stabilise(Step):
    """Give the noise one level at every brightness: planes = gain * (stabilised - black).

    Pixels that are no numbers, or lie over `farthest` from black, become NaN and come back as they
    were in `frame`. So does a channel that has no noise.
    """

    frame: NDArray
    stabiliser: Stabiliser
    black: NDArray[np.float64]
    gain: float
    farthest: float

    def _from_black(self, noisy: NDArray) -> NDArray:
        with np.errstate(invalid="ignore", over="ignore"):
            values = self.stabiliser.forward(noisy) - self.black[:, None, None]
            if noisy.dtype.kind == "f":
                values[~(np.abs(values) < self.farthest)] = np.nan
        return values

    def forward(self, planes: NDArray) -> NDArray:
        stabilised = np.empty(planes.shape, np.float32)
        by_level = None
        if planes.dtype == np.uint8:  # Looking each level up is quicker than working it out.
            levels = np.tile(np.arange(256), (len(planes), 1, 1))
            by_level = (self._from_black(levels)[:, 0] * self.gain).astype(np.float32)

        def stabilise(rows: slice) -> None:
            if by_level is None:
                np.multiply(self._from_black(planes[:, rows]), self.gain, out=stabilised[:, rows])
                return
            for plane, table, out in zip(planes, by_level, stabilised, strict=True):
                table.take(plane[rows], out=out[rows], mode="clip")

        each_strip(stabilise, *planes.shape[1:])
        return stabilised

    def inverse(self, planes: NDArray) -> NDArray:
        planes = planes.astype(float_type_for(self.frame.dtype), copy=False)
        correction = BiasCorrection(self.stabiliser)

        def invert(rows: slice) -> NDArray:
            values = planes[:, rows] / np.float64(self.gain) + self.black[:, None, None]
            noisy = self.frame[rows].transpose(2, 0, 1)
            holes = np.isnan(self._from_black(noisy)) if noisy.dtype.kind == "f" else False
            values, sums = correction.invert(values, noisy, holes)
            np.copyto(values, noisy, where=holes)
            planes[:, rows] = values
            return sums

        correction.apply(planes, np.sum(each_strip(invert, *planes.shape[1:]), axis=0))
        for channel, curve in enumerate(self.stabiliser.curves):
            if curve.sigma == 0:
                planes[channel] = self.frame[..., channel]
        return planes


class FillHoles(Step):
    """Fill missing pixels from their surroundings. `Stabilise` makes them missing again."""

    def forward(self, planes: NDArray) -> NDArray:
        for plane in planes:
            fill_holes(plane)
        return planes


@dataclass
class Decorrelate(Step):
    """Mix the channels by `matrix`, into ones whose noise is unrelated and equally strong."""

    matrix: NDArray[np.float64]

    def forward(self, planes: NDArray) -> NDArray:
        return _mixed(self.matrix, planes)

    def inverse(self, planes: NDArray) -> NDArray:
        return _mixed(np.linalg.inv(self.matrix), planes)


def _mixed(matrix: NDArray, planes: NDArray) -> NDArray:
    def mix(rows: slice) -> None:
        # This avoids BLAS, whose rounding may depend on its thread count.
        planes[:, rows] = np.einsum("ij,jhw->ihw", matrix.astype(np.float32), planes[:, rows])

    each_strip(mix, *planes.shape[1:])
    return planes


@dataclass
class EqualiseByPlace(Step):
    """Give the noise one level at every place, by dividing the frame's detail by `levels`.

    The frame's broad base is not divided, or the map's seams would become edges. Nor are clean
    places, which `KeepClean` sees to.
    """

    levels: LevelMap
    base: NDArray[np.float32] | None = field(default=None, init=False)

    def forward(self, planes: NDArray) -> NDArray:
        if self.base is None:  # Training passes the clean picture through the same step.
            self.base = cell_means(planes, _BASE_CELL)
        return self._with_detail_scaled(planes, np.divide)

    def inverse(self, planes: NDArray) -> NDArray:
        return self._with_detail_scaled(planes, np.multiply)

    def _with_detail_scaled(self, planes: NDArray, by: np.ufunc) -> NDArray:
        _, height, width = planes.shape
        cells = np.where(self.levels.factors > 0, self.levels.factors, 1)

        def scale(rows: slice) -> None:
            assert self.base is not None
            base = interpolated(self.base, (_BASE_CELL, _BASE_CELL), rows, width)
            factors = self.levels.resampled(cells, rows, (height, width))
            planes[:, rows] = base + by(planes[:, rows] - base, factors)

        each_strip(scale, height, width)
        return planes
