"""Recognise a raw Bayer mosaic that was saved as gray, and measure its noise colour by colour."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import local_means
from sosboost.compute.spectrum import GRID
from sosboost.noise.curve import fit_curve
from sosboost.noise.estimate.blind import from_windows
from sosboost.noise.estimate.windows import SIDE, sample_windows, survey_windows
from sosboost.noise.model import NoiseModel

_PEAK_OVER_NEIGHBOURS = 4.0  # In amplitude. A picture's own spectrum is nearly flat there.
_CURVES_AGREE_WITHIN = 0.45  # In log variance. Texture can raise one colour by this much.


def is_mosaic(stack: NDArray) -> bool:
    """A colour filter of period two shows as peaks at the highest frequencies."""
    if stack.shape[3] != 1 or min(stack.shape[1:3]) < 2 * SIDE:
        return False
    windows = sample_windows(stack, 48, on_jpeg_grid=False)
    if windows is None:
        return False
    pixels = windows.pixels[:, 0] - windows.pixels[:, 0, :1, :1]
    frequencies = np.pi * np.array([0, 1, 3 / 16, 13 / 16])
    waves = np.hanning(SIDE) * np.exp(1j * np.outer(frequencies, np.arange(SIDE)))
    amplitudes = np.einsum("fy,nyg->nfg", waves, np.einsum("nyx,gx->nyg", pixels, waves))
    typical = np.quantile(np.abs(amplitudes), 0.8, axis=0)
    rows, columns, chessboard = (
        typical[y, x] > _PEAK_OVER_NEIGHBOURS * max(typical[y + 2, x], typical[y, x + 2])
        for y, x in ((1, 0), (0, 1), (1, 1))
    )
    return bool(chessboard or (rows and columns))


def sites(pixels: NDArray) -> list[NDArray]:
    """Views of (..., H, W, C) pixels, one for each place in the mosaic's 2x2 cell."""
    return [pixels[..., top::2, left::2, :] for top, left in np.ndindex(2, 2)]


def colour_order(stack: NDArray) -> tuple[int, int, int]:
    """Which `sites` hold red or blue, green, and blue or red. The two greens are the alike pair."""
    means = [local_means(site).mean() for site in sites(stack)]
    return (1, 0, 2) if abs(means[0] - means[3]) < abs(means[1] - means[2]) else (0, 1, 3)


def at_half_size(stack: NDArray, order: tuple[int, int, int]) -> NDArray:
    """Each 2x2 cell as one colour pixel."""
    planes = sites(stack[:, : stack.shape[1] // 2 * 2, : stack.shape[2] // 2 * 2])
    return np.concatenate([planes[site] for site in order], axis=3)


def estimate_mosaic(stack: NDArray, faintest: bool = False) -> NoiseModel:
    """Measured in colour, where texture shows by being alike in all channels and noise is not.

    All colours share one sensor, so they get one curve; and its noise is white.
    """
    coloured = at_half_size(stack, colour_order(stack))
    model = from_windows(coloured, survey_windows(coloured), faintest)
    means = local_means(coloured)
    if not all(curve.sigma for curve in model.curves):
        return replace(NoiseModel.white(0.0, 1), mosaic=True)
    fine = slice(GRID // 3, None)
    white_share = 1.0 if model.spectra is None else model.spectra[:, fine, fine].mean()
    brightness = np.quantile(means, [0.02, 0.25, 0.5, 0.75, 0.98], axis=0).T
    pairs = zip(model.curves, brightness, strict=True)
    variances = np.ravel([np.maximum(c.variance_at(b), (c.sigma / 10) ** 2) for c, b in pairs])
    order, extents = np.argsort(brightness, axis=None), [curve.extent for curve in model.curves]
    curve = fit_curve(
        brightness.ravel()[order],
        np.log(white_share * variances[order]),
        np.full(len(order), _CURVES_AGREE_WITHIN),
        means.ravel(),
        (float(np.min(extents)), float(np.max(extents))),
    )
    gray = NoiseModel(curve.sigma, (curve,), np.ones((1, 1)), mosaic=True)
    return replace(gray, by_place=model.by_place, sensor_map=model.sensor_map)
