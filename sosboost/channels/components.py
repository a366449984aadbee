"""Find the channels that show the same things, and the principal components of those.

All of this works on channels whose noise has a deviation of one.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from sosboost.channels.rare_spectra import with_rare_spectra
from sosboost.compute.spectrum import dct_matrix, dct_variances

MIXED_AT_ONCE = 1 << 21  # Samples.
CELL = 16
_DCT = dct_matrix(CELL)
_RADIUS = np.hypot.outer(np.arange(CELL), np.arange(CELL))
_BAND = (_RADIUS > 0) & (_RADIUS <= 6)  # Finer detail is mostly noise, and a mean mostly lighting.
_FINE = _RADIUS > 6
_LEAST_LEFT = 0.3
_LEAST_CORRELATION = 0.7  # Simulated stains in the same cells reached 0.66.
_CHANCE = 4.0  # In standard errors.
_FAINTEST = 0.05  # A picture's power over the noise's, whose estimate is no better than this.
_THRESHOLD = 3.0
_LEAST_SAVING = 0.33  # Two simulated stains that bleed into each other lost up to about 0.3.
_ABOVE_NOISE = 1.3  # A factor on the largest eigenvalue that noise alone would give.
_FEW = 3
_MOST_TURNED, _SWEEPS = 8, 2
_ANGLES = np.radians([0, 5, -5, 12, -12, 22, -22, 33, -33, 45])
_SOLVED_AT_ONCE = 1 << 21  # Matrix entries.


@dataclass(frozen=True, eq=False)
class Mix:
    """Turns C channels into planes to denoise, and back, with no loss.

    The first planes are the principal components along `axes` (C, K). Unless there are C of those,
    what they leave of each channel follows. A feature that is too rare to have a component thus
    stays in its own channels, where minor components would spread it until it sank in the noise.
    """

    axes: NDArray[np.float64]
    means: NDArray[np.float64]
    precision: NDArray[np.float64]
    """The inverse covariance of the channels' pixels."""

    @classmethod
    def of(cls, cells: NDArray, detail: NDArray, bins: NDArray) -> "Mix":
        """From the channels' `cells` (C, count, CELL, CELL), their `detail_of` and `bins`."""
        powers, every_axis = _principal(detail)
        of_noise = (1 + np.sqrt(len(detail) / detail.shape[1])) ** 2
        axes = every_axis[:, : max((powers > _ABOVE_NOISE * of_noise).sum(), 1)]
        axes = with_rare_spectra(_sparsest(axes, detail), bins)
        if 0 < (left := len(axes) - axes.shape[1]) <= _FEW:
            others = _principal(detail - axes @ (axes.T @ detail))[1][:, :left]
            axes = np.linalg.qr(np.column_stack([axes, others]))[0]
        pixels = cells.reshape(len(cells), -1)
        covariance = np.cov(pixels) + _FAINTEST * np.eye(len(cells))
        return cls(axes, pixels.mean(axis=1, dtype=np.float64), np.linalg.inv(covariance))

    @property
    def rows(self) -> NDArray[np.float64]:
        """(planes, C): the weight of each channel in each plane."""
        channels, count = self.axes.shape
        rest = np.eye(channels) - self.axes @ self.axes.T
        return self.axes.T if count == channels else np.concatenate([self.axes.T, rest])

    def forward(self, channels: NDArray) -> NDArray[np.float32]:
        """From (C, ...) to (planes, ...). A pixel is NaN only if it is in all channels."""
        values = self._filled(channels.reshape(len(channels), -1) - self.means[:, None])
        planes = _product(self.axes.T, values)
        if len(planes) < len(values):
            planes = np.concatenate([planes, values - _product(self.axes, planes)])
        return planes.astype(np.float32).reshape(-1, *channels.shape[1:])

    def inverse(self, planes: NDArray) -> NDArray[np.float32]:
        components, rest = np.split(planes.reshape(len(planes), -1), [self.axes.shape[1]])
        if len(rest):
            values = rest + _product(self.axes, components - _product(self.axes.T, rest))
        else:
            values = _product(self.axes, components)
        return (values + self.means[:, None]).astype(np.float32).reshape(-1, *planes.shape[1:])

    def _filled(self, values: NDArray) -> NDArray:
        """Give a missing sample the value that the pixel's other channels lead one to expect.

        Any other value would show in those channels once they are mixed.
        """
        holes = np.isnan(values)
        counts = holes.sum(axis=0)
        for count in np.setdiff1d(counts, [0, len(values)]):
            pixels = np.flatnonzero(counts == count)
            for part in np.array_split(pixels, -(-len(pixels) * count**2 // _SOLVED_AT_ONCE)):
                lost = np.nonzero(holes[:, part].T)[1].reshape(-1, count)
                pulls = _product(self.precision, np.nan_to_num(values[:, part])).T
                values[lost, part[:, None]] = -np.linalg.solve(
                    self.precision[lost[:, :, None], lost[:, None]],
                    np.take_along_axis(pulls, lost, axis=1)[..., None],
                )[..., 0]
        return values


def _product(matrix: NDArray, values: NDArray) -> NDArray[np.float64]:
    """This avoids BLAS, whose rounding may depend on its thread count."""
    return np.einsum("ij,jn->in", matrix, values)


def detail_of(cells: NDArray, spectrum: NDArray | None = None) -> NDArray[np.float64]:
    """The coarser DCT coefficients of `cells` (count, CELL, CELL), over their noise's deviation."""
    detail = (_DCT @ cells @ _DCT.T)[:, _BAND]
    return (detail / np.sqrt(band_variances(spectrum))).ravel()


def noise_left(cells: NDArray, spectrum: NDArray) -> NDArray[np.float64]:
    """For each cell, the share of the noise's deviation that its finest detail has room for."""
    power = ((_DCT @ cells @ _DCT.T)[:, _FINE] ** 2).mean(axis=1)
    return np.clip(np.sqrt(power / dct_variances(spectrum, CELL)[_FINE].mean()), _LEAST_LEFT, 1)


def band_variances(spectrum: NDArray | None) -> NDArray[np.float64]:
    return np.ones(1) if spectrum is None else dct_variances(spectrum, CELL)[_BAND]


def correlated(detail: NDArray) -> NDArray[np.bool_]:
    """Which channels correlate with another by more than chance. Their noise may have any level."""
    return _beyond_chance(detail)[0].max(axis=1) > 0


def _beyond_chance(detail: NDArray) -> tuple[NDArray, NDArray]:
    """The size of each covariance between two channels, or 0 if it may be chance; variances."""
    covariance = detail @ detail.T / detail.shape[1]
    variances = covariance.diagonal().copy()
    np.fill_diagonal(covariance, 0)
    error = np.sqrt(np.outer(variances, variances) / detail.shape[1])
    return np.abs(covariance) * (np.abs(covariance) > _CHANCE * error), variances


def related(detail: NDArray) -> list[list[int]]:
    """The groups of two or more channels that are better denoised together.

    Correlation proposes a group. It is taken if its components are clearly sparser than its
    channels, which they are not for two stains in one cell.
    """
    from scipy.sparse.csgraph import connected_components

    covariance, variances = _beyond_chance(detail)
    pictures = np.sqrt(np.maximum(variances - 1, _FAINTEST))
    links = covariance > _LEAST_CORRELATION * np.outer(pictures, pictures)
    count, labels = connected_components(links)
    proposed = (np.flatnonzero(labels == label) for label in range(count))
    return [one.tolist() for one in proposed if len(one) > 1 and _is_sparser_mixed(detail[one])]


def _is_sparser_mixed(detail: NDArray) -> bool:
    """A hard threshold loses each coefficient that it drops, and pays a price for each other."""
    price, apart, mixed = _THRESHOLD**2, detail**2, (_principal(detail)[1].T @ detail) ** 2
    saving = np.minimum(apart, price).sum() - np.minimum(mixed, price).sum()
    return bool(saving > _LEAST_SAVING * price * (apart > price).sum())


def fine_correlation(cells: NDArray) -> float:
    """Of the finest detail of adjacent channels in a typical cell, which is mostly their noise."""
    fine = (_DCT @ cells @ _DCT.T)[..., _FINE]
    fine /= np.maximum(np.linalg.norm(fine, axis=2, keepdims=True), np.finfo(float).tiny)
    return float(np.median(np.abs((fine[1:] * fine[:-1]).sum(axis=2))))


def _sparsest(axes: NDArray, detail: NDArray) -> NDArray:
    """Turn the strongest axes, pair by pair, to where their components are sparsest.

    Principal components blend things that merely lie in the same places, such as two stains.
    """
    axes, planes = axes.copy(), (axes[:, :_MOST_TURNED].T @ detail).astype(np.float32)
    cos, sin = np.cos(_ANGLES), np.sin(_ANGLES)
    turns = np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)
    for pair in list(map(list, combinations(range(len(planes)), 2))) * _SWEEPS:
        turned = turns.astype(np.float32) @ planes[pair]
        best = np.log1p(turned**2 / _THRESHOLD**2).sum(axis=(1, 2)).argmin()
        planes[pair], axes[:, pair] = turned[best], axes[:, pair] @ turns[best].T
    return axes


def _principal(detail: NDArray) -> tuple[NDArray, NDArray]:
    """The powers of the components from the strongest down, and their axes as columns."""
    powers, axes = np.linalg.eigh(detail @ detail.T / detail.shape[1])
    return powers[::-1], (axes * np.where(axes.sum(axis=0) < 0, -1, 1))[:, ::-1]


def least_power(detail: NDArray) -> float:
    """Of any mix of the channels, over the least that independent noise would give it."""
    expected = (1 - np.sqrt(min(len(detail) / detail.shape[1], 0.9))) ** 2
    return float(_principal(detail)[0][-1] / expected)
