"""The transforms that whiten one frame's noise. Each has a `forward` and an `inverse`.

They pass planes (C, H, W) along. The first one makes a copy, and the later ones work on that in
place, because a large picture has no room for more.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.resample import cell_means, interpolated
from sosboost.compute.strips import each_strip
from sosboost.compute.table import Table
from sosboost.denoisers.contract import WHITE
from sosboost.noise.add import float_type_for
from sosboost.noise.place import LevelMap
from sosboost.noise.stabilise import Stabiliser, unbiased_inverse
from sosboost.restore.holes import fill_holes

_MOST_SAMPLED = 1 << 20  # Pixels. They give the bias to a few thousandths of the noise.
_BASE_CELL = 32  # In pixels. It is four patches wide, so the base holds next to no noise.


class Transform:
    """One that removes something, as `FillHoles` does, has nothing to undo."""

    def forward(self, planes: NDArray) -> NDArray:
        raise NotImplementedError

    def inverse(self, planes: NDArray) -> NDArray:
        return planes


@dataclass
class Stabilise(Transform):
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
        tables = self._inverse_tables(planes)

        def invert(rows: slice) -> None:
            for plane, table in zip(planes, tables, strict=True):
                table.apply(plane[rows])
            if self.frame.dtype.kind == "f":
                noisy = self.frame[rows].transpose(2, 0, 1)
                np.copyto(planes[:, rows], noisy, where=np.isnan(self._from_black(noisy)))

        each_strip(invert, *planes.shape[1:])
        for channel, curve in enumerate(self.stabiliser.curves):
            if curve.sigma == 0:
                planes[channel] = self.frame[..., channel]
        return planes

    def _inverse_tables(self, planes: NDArray) -> list[Table]:
        """For each channel, from its denoised plane to its brightness."""
        stabiliser, black = self.stabiliser, self.black
        if stabiliser.uniform:
            ends = (black[:, None] + [0, WHITE / self.gain]) / stabiliser.gains[:, None]
            return [Table.between(0, WHITE, values) for values in ends]
        # An odd stride meets both kinds of row of a mosaic, and all rows of JPEG's blocks.
        rows = slice(None, None, planes[0].size // _MOST_SAMPLED | 1)
        noisy = self.frame[rows].transpose(2, 0, 1)
        observed = np.where(np.isnan(self._from_black(noisy)), np.nan, noisy.astype(np.float64))
        tables = []
        for at, (curve, ways) in enumerate(zip(stabiliser.curves, stabiliser.tables, strict=True)):
            denoised = planes[at, rows] / np.float64(self.gain) + black[at]
            low, density, values = unbiased_inverse(
                curve, ways, denoised.ravel(), observed[at].ravel()
            )
            tables.append(Table((low - black[at]) * self.gain, density / self.gain, values))
        return tables


class FillHoles(Transform):
    """Fill missing pixels from their surroundings. `Stabilise` makes them missing again."""

    def forward(self, planes: NDArray) -> NDArray:
        for plane in planes:
            fill_holes(plane)
        return planes


@dataclass
class Decorrelate(Transform):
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
class EqualiseByPlace(Transform):
    """Give the noise one level at every place, by dividing the frame's detail by `levels`.

    The frame's broad base is not divided, or the map's seams would become edges. Nor are clean
    places, which `keep_clean` sees to.
    """

    levels: LevelMap
    base: NDArray[np.float32] | None = field(default=None, init=False)

    def forward(self, planes: NDArray) -> NDArray:
        if self.base is None:  # Training passes the clean picture through the same transform.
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
