"""Make the noise level the same at every brightness, and undo that without bias."""

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.jit import inline, kernel
from sosboost.compute.strips import each_strip
from sosboost.compute.table import Doubles, Table, with_slope
from sosboost.noise.curve import Curve

_NODES = 1024
_BIAS_BINS = 32


class Stabiliser:
    """g(v) = the integral of sigma / deviation(v), for each channel of (C, ...) arrays.

    For Poisson-Gaussian noise this is the generalised Anscombe transform.
    """

    def __init__(self, curves: tuple[Curve, ...], sigma: float) -> None:
        self.curves = curves
        self.uniform = all(curve.kind == "constant" for curve in curves)
        self.gains = np.array([sigma / (curve.sigma or sigma) for curve in curves])
        self.tables = [] if self.uniform else [_tabulate(curve, sigma) for curve in curves]

    def forward(self, values: NDArray) -> NDArray[np.float64]:
        if self.uniform:
            return values * self.gains.reshape(-1, *[1] * (values.ndim - 1))
        return np.stack([to.at(v) for (to, _), v in zip(self.tables, values, strict=True)])


def _tabulate(curve: Curve, sigma: float) -> tuple[Table, Table]:
    low, high = curve.extent
    grid = np.linspace(low, high, _NODES + 1)
    deviation = curve.stabilising_deviation((grid[1:] + grid[:-1]) / 2) if curve.sigma else sigma
    rises = np.diff(grid) * sigma / deviation
    stabilised = low + np.concatenate([[0], np.cumsum(rises)])
    even = np.linspace(low, stabilised[-1], 4 * _NODES + 1)
    inverse = np.interp(even, stabilised, grid)
    return Table.between(low, high, stabilised), Table.between(low, stabilised[-1], inverse)


class BiasCorrection:
    """Invert a denoised frame strip by strip, then restore the brightness that this loses.

    A denoiser estimates the mean of g(v), and g is curved, so its plain inverse is biased. The gap
    at each brightness is measured on the frame's own residuals (Duan's smearing estimate), which
    needs no assumption on the noise's distribution. What remains of the difference between the
    noisy and the denoised mean is shared out by how much was removed at each brightness.
    """

    def __init__(self, stabiliser: Stabiliser) -> None:
        self._stabiliser = stabiliser

    def _extent(self, channel: int) -> tuple[float, float]:
        low, high = self._stabiliser.curves[channel].extent
        return float(low), 1 / float(high - low)

    def invert(
        self, stabilised: Doubles, noisy: NDArray, holes: NDArray | bool
    ) -> tuple[Doubles, Doubles]:
        """A strip's plain inverse, and its sums for `apply`.

        By channel and bin they hold the count, the curvature gap, the whole residual, and its size.
        """
        sums = np.zeros((len(self._stabiliser.curves), _BIAS_BINS, 4))
        if self._stabiliser.uniform:
            return stabilised / self._stabiliser.gains[:, None, None], sums
        planes, observed = np.ascontiguousarray(stabilised), np.array(noisy, np.float64, order="C")
        observed[holes] = np.nan
        for channel, (forward, inverse) in enumerate(self._stabiliser.tables):
            pixels = planes[channel].reshape(-1), observed[channel].reshape(-1)
            _invert(tuple(forward), tuple(inverse), self._extent(channel), *pixels, sums[channel])
        return planes, sums

    def apply(self, planes: NDArray, sums: Doubles) -> None:
        """Correct the inverted `planes` in place, by the `sums` over all their strips."""
        offsets = {}
        for channel, (counts, gaps, residuals, sizes) in enumerate(sums.swapaxes(1, 2)):
            if sizes.any():
                rest = (residuals.sum() - gaps.sum()) / sizes.sum()
                used = np.flatnonzero(counts)
                means = (gaps + rest * sizes)[used] / counts[used]
                offsets[channel] = np.interp(np.arange(_BIAS_BINS), used, means)

        def correct(rows: slice) -> None:
            for channel, by_bin in offsets.items():
                strip = planes[channel, rows].astype(np.float64, order="C")
                _add_offsets(by_bin, self._extent(channel), strip.reshape(-1))
                planes[channel, rows] = strip

        each_strip(correct, *planes.shape[1:])


@inline
def _bin_of(value: float, extent: tuple[float, float]) -> float:
    """Bins are narrow in the dark, where the transform bends most."""
    share = (value - extent[0]) * extent[1]
    return np.sqrt(min(share, 1.0) if share > 0 else 0.0) * (_BIAS_BINS - 1)


@kernel
def _invert(
    forward: tuple, inverse: tuple, extent: tuple, values: Doubles, noisy: Doubles, sums: Doubles
) -> None:
    for at in range(values.size):
        plain, slope = with_slope(*inverse, values[at])
        if not np.isnan(noisy[at]):
            residual = noisy[at] - plain
            linear = (with_slope(*forward, noisy[at])[0] - values[at]) * slope
            own = np.uintp(_bin_of(plain, extent) + 0.5)
            sums[own, 0] += 1
            sums[own, 1] += residual - linear
            sums[own, 2] += residual
            sums[own, 3] += abs(residual)
        values[at] = plain


@kernel
def _add_offsets(by_bin: Doubles, extent: tuple, values: Doubles) -> None:
    for at in range(values.size):
        values[at] += with_slope(0.0, 1.0, by_bin, _bin_of(values[at], extent))[0]
