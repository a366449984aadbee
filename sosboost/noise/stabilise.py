"""Make the noise level the same at every brightness, and undo that without bias."""

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.jit import inline, kernel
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


def unbiased_inverse(
    curve: Curve, tables: tuple[Table, Table], denoised: Doubles, noisy: Doubles
) -> Table:
    """From one channel's stabilised estimate to its brightness, going by a sample of a frame.

    A denoiser estimates the mean of g(v), and g is curved, so its plain inverse is biased. The gap
    at each brightness is measured on the frame's own residuals (Duan's smearing estimate), which
    needs no assumption on the noise's distribution. What remains of the difference between the
    noisy and the denoised mean is shared out by how much was removed at each brightness.
    """
    (forward, inverse), (low, high) = tables, curve.extent
    extent, sums = (float(low), 1 / float(high - low)), np.zeros((_BIAS_BINS, 4))
    _add_up(tuple(forward), tuple(inverse), extent, denoised, noisy, sums)
    counts, gaps, residuals, sizes = sums.T
    if not sizes.any():
        return inverse
    rest, used = (residuals.sum() - gaps.sum()) / sizes.sum(), np.flatnonzero(counts)
    # One more node at each end lets the table run on with the plain inverse's slope.
    plain = np.pad(inverse.values, 1, "reflect", reflect_type="odd")
    bins = np.sqrt(np.clip((plain - extent[0]) * extent[1], 0, 1)) * (_BIAS_BINS - 1)
    offsets = np.interp(bins, used, (gaps + rest * sizes)[used] / counts[used])
    return Table(inverse.low - 1 / inverse.density, inverse.density, plain + offsets)


@inline
def _bin_of(value: float, extent: tuple[float, float]) -> float:
    """Bins are narrow in the dark, where the transform bends most."""
    share = (value - extent[0]) * extent[1]
    return np.sqrt(min(share, 1.0) if share > 0 else 0.0) * (_BIAS_BINS - 1)


@kernel
def _add_up(
    forward: tuple, inverse: tuple, extent: tuple, values: Doubles, noisy: Doubles, sums: Doubles
) -> None:
    """By bin: the count, the gap that the curve makes, the whole residual, and its size."""
    for at in range(values.size):
        if not np.isnan(noisy[at]):
            plain, slope = with_slope(*inverse, values[at])
            residual = noisy[at] - plain
            linear = (with_slope(*forward, noisy[at])[0] - values[at]) * slope
            own = np.uintp(_bin_of(plain, extent) + 0.5)
            sums[own, 0] += 1
            sums[own, 1] += residual - linear
            sums[own, 2] += residual
            sums[own, 3] += abs(residual)
