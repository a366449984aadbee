"""Find the calm regions of a picture: a page, text, a burnt sky, or a cleaner picture beside it.

They take no part in the estimate, and then get a level of their own, which may be none.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.resample import cell_means
from sosboost.noise.estimate.network import Reading
from sosboost.noise.estimate.windows import CORE, SIDE, Windows
from sosboost.noise.place import LEAST_FACTOR, LevelMap

_VOTERS = 5  # A window and the four around it.
_LEAST_CALM_SHARE = 0.01
_FEWEST_NOISY = 6
_TIED_SHARE = 0.2  # Even dense print leaves more of its ground bare.
_FINEST_CELL, _MOST_CELLS = 4, 256


@dataclass(frozen=True)
class Regions:
    """What the windows at `places` show of a picture of `shape`."""

    shape: tuple[int, ...]
    places: NDArray[np.float64]
    odds_calm: NDArray[np.float64]
    variances: NDArray[np.float64]
    """Of each window's noise, on average over the channels."""
    brightness: NDArray[np.float64]
    noise_has_ties: bool = True
    """Whether the noisy windows have squares of equal pixels, as after JPEG compression."""

    @classmethod
    def of(cls, windows: Windows, reading: Reading, shape: tuple[int, ...]) -> "Regions | None":
        """`reading` is of the `windows` that are not constant. None if all have the same noise."""
        varied, brightness = ~windows.constant, windows.brightness
        odds, variances = np.full(len(windows), np.inf), np.zeros(len(windows))
        odds[varied], variances[varied] = reading.odds_calm, np.exp(reading.log_levels).mean(axis=0)
        # Where all is black, photons may be few or noise cut off. That says nothing of the region.
        black = windows.pixels.min(axis=(0, 2, 3))
        known = varied | (brightness > black).any(axis=1)
        ties = _ties(windows.pixels[..., CORE, CORE].transpose(0, 2, 3, 1), black).mean(axis=(1, 2))
        noise_has_ties = not (odds < 0).any() or bool(np.median(ties[odds < 0]) > 0)
        if not noise_has_ties:  # Then ties prove a window clean, however much print it has.
            odds[ties > _TIED_SHARE], variances[ties > _TIED_SHARE] = np.inf, 0
        if np.mean(odds[known] > 0) < _LEAST_CALM_SHARE:
            return None
        places = windows.places[known]
        return cls(shape, places, odds[known], variances[known], brightness[known], noise_has_ties)

    @property
    def has_noise(self) -> bool:
        return bool(np.sum(self.odds_calm < 0) >= _FEWEST_NOISY)

    def _nearest(self, places: NDArray, count: int) -> NDArray[np.intp]:
        from scipy.spatial import KDTree

        ranks = list(range(1, min(count, len(self.places)) + 1))
        return KDTree(self.places * self.shape).query(places * self.shape, ranks)[1]

    def is_noisy(self, places: NDArray) -> NDArray[np.bool_]:
        return self.odds_calm[self._nearest(places, 1)[:, 0]] < 0

    def level_map(
        self, stack: NDArray, expected: NDArray, rounding: float, among_noisy: LevelMap | None
    ) -> LevelMap | None:
        """The map, given the variance that is `expected` at each window's brightness.

        A deviation under `rounding` is none. In doubt a cell counts as noisy, because smoothing a
        clean strip costs far less than leaving a noisy one.
        """
        from scipy import ndimage

        voters = self._nearest(self.places, _VOTERS)
        calm = np.median(self.odds_calm[voters], axis=1) > 0
        levels = np.median(np.sqrt(self.variances / expected)[voters], axis=1)
        clean = np.median(self.variances[voters], axis=1) < rounding**2
        levels = np.where(calm, np.clip(levels, LEAST_FACTOR, 1) * ~clean, 1)

        side = max(_FINEST_CELL, 2 * -(-max(self.shape) // (2 * _MOST_CELLS)))
        grid = tuple(-(-length // side) for length in self.shape)
        centres = (np.indices(grid).reshape(2, -1).T + 0.5) / grid
        near = levels[self._nearest(centres, 4)].reshape(*grid, -1)
        # A window that is partly calm counts as calm, so the noise reaches half a window further.
        factors = ndimage.maximum_filter(near.max(axis=2), 2 * (SIDE // 2 // side) + 1)
        if len(stack) == 1:  # The pixels show a border more exactly than the windows do.
            rough = _tied_share(stack[0], side, grid) < _TIED_SHARE
            if self.noise_has_ties:
                rough |= near.min(axis=2) > LEAST_FACTOR
            # Letters are thinner than a noisy area, and a margin of one cell keeps its edge inside.
            factors *= ndimage.maximum_filter(ndimage.minimum_filter(rough, 3), 5)
        if factors.min() == 1:
            return among_noisy
        if among_noisy:
            factors = np.where(factors < 1, factors, among_noisy.at(centres).reshape(grid))
        return LevelMap(factors)


def _ties(pixels: NDArray, black: NDArray) -> NDArray[np.bool_]:
    """Which 2x2 squares of (..., H, W, C) have four equal pixels that are not `black`."""
    height, width = (length // 2 * 2 for length in pixels.shape[-3:-1])
    corner, *others = (pixels[..., y:height:2, x:width:2, :] for y, x in np.ndindex(2, 2))
    # NumPy is slow along a short last axis, so the channels go one by one.
    tied, lit = np.ones(corner.shape[:-1], bool), np.zeros(corner.shape[:-1], bool)
    for channel, level in enumerate(black):
        lit |= corner[..., channel] != level
        for other in others:
            tied &= corner[..., channel] == other[..., channel]
    return tied & lit


def _tied_share(frame: NDArray, side: int, grid: tuple[int, ...]) -> NDArray:
    black = np.fmin.reduce(frame[::3, ::3], axis=(0, 1))
    shares = cell_means(_ties(frame, black)[None], side // 2)[0]
    return np.pad(shares, [(0, n - m) for n, m in zip(grid, shares.shape, strict=True)], "edge")
