"""How the noise level varies across a picture, as after vignetting correction or stitching."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.resample import interpolated

LEAST_FACTOR = 0.1
"""Of a region that is not clean. A lower one would make no visible difference."""

_CELLS_A_WINDOW, _MOST_CELLS = 3, 96
_SAME_LEVEL = 0.35  # In log variance. Windows further apart than this lie across a seam.


@dataclass(frozen=True)
class LevelMap:
    """The noise's deviation over its overall value, in each cell of a grid. 0 is clean."""

    factors: NDArray[np.float64]

    def at(self, places: NDArray) -> NDArray[np.float64]:
        """At (count, 2) shares of the height and the width."""
        cells = np.minimum(
            (places * self.factors.shape).astype(int), np.array(self.factors.shape) - 1
        )
        return self.factors[cells[:, 0], cells[:, 1]]

    def within(self, rows: slice, columns: slice, shape: tuple[int, ...]) -> "LevelMap":
        """The map of a crop of a picture of `shape`."""
        shares = (np.arange(_MOST_CELLS) + 0.5) / _MOST_CELLS
        down, across = (
            (range(length)[part].start + shares * len(range(length)[part])) / length
            for part, length in zip((rows, columns), shape, strict=True)
        )
        places = np.stack(np.meshgrid(down, across, indexing="ij"), -1).reshape(-1, 2)
        return LevelMap(self.at(places).reshape(_MOST_CELLS, _MOST_CELLS))

    def resampled(self, cells: NDArray, rows: slice, shape: tuple[int, ...]) -> NDArray[np.float32]:
        """`rows` of a picture of `shape`, from `cells` that lie on this map's grid."""
        down, across = np.divide(shape, self.factors.shape)
        return interpolated(cells[None], (down, across), rows, shape[1])[0]

    def without_calm_regions(self) -> "LevelMap | None":
        """The drift of the level that is left, as far as the factors alone tell.

        Around calm regions, a level that does not drift is exactly 1.
        """
        from scipy import ndimage

        is_calm = self.factors <= LEAST_FACTOR
        if self.factors.max() == 1 or is_calm.all():
            return None
        nearest = ndimage.distance_transform_edt(is_calm, return_indices=True)[1]
        return LevelMap(self.factors[*nearest])

    @property
    def varies(self) -> bool:
        """Whether the places that have much noise differ in its level."""
        return bool(np.mean(self.factors[self.factors > 0.3] != 1) > 0.1)

    @property
    def extremes(self) -> tuple[float, float]:
        return float(self.factors.min()), float(self.factors.max())


def fit_level_map(
    places: NDArray, logs: NDArray, weights: NDArray, shape: tuple[int, ...], sharp: bool
) -> LevelMap:
    """Smooth the log variances of windows over a picture of `shape`; `sharp` keeps seams."""
    spacing = max(np.sqrt(np.prod(shape) / len(places)), 12)
    spans = np.array(shape) / spacing
    width = 1.3
    if sharp:
        points = (places * spans).astype(np.float32)
        apart = sum(np.square(np.subtract.outer(line, line)) for line in points.T)
        near = np.exp(-apart / (2 * 1.5**2)) * weights
        measured = logs
        for _ in range(3):
            alike = near / (1 + np.square(np.subtract.outer(logs, measured) / _SAME_LEVEL)) ** 2
            logs = np.einsum("ij,j->i", alike, measured) / alike.sum(axis=1)
        width = 0.5
    kernels = []
    for line, span in zip(places.T, spans, strict=True):
        cells = int(np.clip(_CELLS_A_WINDOW * span, 2, _MOST_CELLS))
        gaps = np.subtract.outer((np.arange(cells) + 0.5) / cells, line) * span / width
        kernels.append((1 + gaps**2 / 8) ** -4)  # Bell-shaped, with tails that reach empty areas.
    total, count = (
        np.einsum("in,jn->ij", kernels[0] * v, kernels[1]) for v in (weights * logs, weights)
    )
    variance = np.exp(total / count)
    return LevelMap(np.sqrt(variance / variance.mean()))
