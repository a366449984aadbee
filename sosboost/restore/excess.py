"""Whether more was removed from a frame than any noise in it could account for."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sosboost.compute.scale import is_number, spread_over
from sosboost.compute.spectrum import FREQUENCIES
from sosboost.denoisers.contract import Planes
from sosboost.noise.model import NoiseModel
from sosboost.noise.place import LEAST_FACTOR
from sosboost.restore.whitening import Whitening

_CELL = 8
_FEWEST_CELLS, _MOST_CELLS = 16, 1024
_MEDIAN_OF_NOISE = 0.6745  # The median size of Gaussian noise, in deviations.
# These three were chosen with benchmarks/noise_suite.py, so that right estimates pass.
_NOTABLE_EXCESS, _MOST_EXCESS = 0.6, 1.6
_MOST_OVERESTIMATE = 3.0
_ENOUGH_PHOTONS = 0.8  # As `Curve.share_kept`. With fewer, most pixels hold no photon and no noise.


def lower_model(
    frame: NDArray, y: Planes, estimate: Planes, whitening: Whitening
) -> NoiseModel | None:
    """A safe model, if more was removed than noise can account for.

    Noise touches every pixel, and a scene only adds to it. So the typical difference between noisy
    neighbours bounds the noise from above. If what was removed is much larger, it held structure.
    """
    noise = whitening.noise
    grid = tuple(length // _CELL for length in estimate.shape[1:])
    if np.prod(grid) < _FEWEST_CELLS:
        return None
    # Across JPEG's blocks, inside which noise may have been rounded away.
    corners = [
        np.minimum(cell * _CELL + _CELL // 2, length - _CELL)
        for cell, length in zip(spread_over(grid, _MOST_CELLS), estimate.shape[1:], strict=True)
    ]
    pixels, before, after = (
        sliding_window_view(planes, (_CELL, _CELL), axis=(1, 2))[:, *corners]
        for planes in (frame.transpose(2, 0, 1), y, estimate)
    )
    varied = (pixels != pixels[..., :1, :1]).any(axis=(0, 2, 3))
    if noise.by_place:  # Calm regions have less noise than the model, and the map allows for that.
        centres = (np.column_stack(corners) + _CELL / 2) / estimate.shape[1:]
        varied &= noise.by_place.at(centres) > LEAST_FACTOR
    telling = np.flatnonzero(is_number(pixels).all(axis=(0, 2, 3)) & varied)
    pixels = pixels[:, telling].astype(np.float64)
    pairs = zip(noise.curves, pixels.mean(axis=(2, 3)), strict=True)
    lit = np.mean([c.share_kept(light) for c, light in pairs if c.sigma], axis=0) > _ENOUGH_PHOTONS
    if lit.sum() < _FEWEST_CELLS:
        return None
    pixels, luminance = pixels[:, lit], whitening.to_opponent[0] / whitening.sigma
    noisy, removed = (
        np.einsum("c,cnyx->nyx", luminance, planes[:, telling[lit]])
        for planes in (before, before - after)
    )
    # Rounding and compression hide differences of about a level.
    hidden = np.diff(np.unique(pixels)).min() / noise.sigma
    bounds = [(np.median(np.abs(seen)) + hidden) / _MEDIAN_OF_NOISE for seen in _differences(noisy)]
    # What was removed, and then the model's noise, over the most that noise can account for.
    excess = np.divide([lost.std() for lost in _differences(removed)], bounds).max()
    overestimate = (_expected_differences(noise) / bounds).max()
    if excess <= (_NOTABLE_EXCESS if overestimate > _MOST_OVERESTIMATE else _MOST_EXCESS):
        return None
    quietest = min(np.median(np.abs(seen)) for seen in _differences(pixels))
    safe_sigma = min(float(quietest) / _MEDIAN_OF_NOISE / 2**0.5, noise.sigma)
    white = NoiseModel.white(safe_sigma, len(y))
    return replace(white, mosaic=noise.mosaic, clipped=noise.clipped)


def _differences(cells: NDArray) -> list[NDArray]:
    """Between neighbours across, down, and along both diagonals."""
    corner = cells[..., :-1, :-1]
    across, down = cells[..., :-1, 1:], cells[..., 1:, :-1]
    return [across - corner, down - corner, cells[..., 1:, 1:] - corner, across - down]


def _expected_differences(noise: NoiseModel) -> NDArray[np.float64]:
    """The deviation of each of `_differences` in the model's luminance, over its sigma."""
    cosines, ones = np.cos(FREQUENCIES), np.ones_like(FREQUENCIES)
    pairs = [(ones, cosines), (cosines, ones), (cosines, cosines), (cosines, cosines)]
    spectrum = 1.0 if noise.spectra is None else noise.spectra[0]
    return np.sqrt([np.mean(2 * (1 - np.outer(*pair)) * spectrum) for pair in pairs])
