"""Find patches of a colour picture that are noisier than its model says, as in a merged HDR photo.

Such noise jumps along the picture's own contours, far more finely than windows can follow. An edge
or a texture has one direction in colour, and noise has all three. So the two weaker directions of
the fine detail around a place measure its noise, whatever the place shows.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.resample import cell_means
from sosboost.compute.scale import is_number, spread_over
from sosboost.compute.spectrum import FREQUENCIES
from sosboost.noise.estimate.windows import CORE, Windows
from sosboost.noise.model import NoiseModel
from sosboost.noise.place import LevelMap

_MOST_CORRELATION = 0.25  # Coarser noise has too little fine detail to be measured by it.
_MOST_IMBALANCE = 3.0  # Between the opponent channels' fine power.
_NOISIER = 1.5  # In sigmas. Even noise passes that in under one block in a thousand.
_LEAST_SHARE, _BY_CHANCE = 0.02, 0.3
_MOST_WINDOWS = 256
_MOST_ONE_COLOUR, _MOST_COARSER = 1.45, 1.4  # Over the weaker directions' level.
_WEAKER_SHARE = 0.75  # Of a small sample's variance, chance alone gives those directions so much.
_CALMEST = 0.5  # A calmer region is judged as if it had this level.
_FINEST_CELL, _MOST_CELLS = 4, 256
_SMOOTHING = 3.0  # In pixels.


def with_noisier_patches(model: NoiseModel, stack: NDArray, windows: Windows | None) -> NoiseModel:
    """`model`, with a map that rises wherever a single picture has more noise than it says."""
    if len(stack) > 1 or windows is None or not _has_fine_noise_in_all_colours(model):
        return model
    if not _has_noisier_windows(model, windows):
        return model
    [frame] = stack
    darkest, brightest = np.transpose([curve.extent for curve in model.curves])
    if np.any(frame > brightest + 2 * (brightest - darkest)):
        return model  # Around a lamp, a rough map would do more harm than good.
    found = _measured_levels(model, frame)
    before = np.ones(found.shape)
    if model.by_place:
        centres = (np.indices(found.shape).reshape(2, -1).T + 0.5) / found.shape
        before = model.by_place.at(centres).reshape(found.shape)
    excess = found / np.maximum(before, _CALMEST)
    share = np.where(before > 0, np.interp(excess, (1, _NOISIER), (0, 1)), 0)
    factors = before + share * (found - before)
    overall = float(np.sqrt(np.mean(factors**2) / np.mean(before**2)))
    return replace(model.scaled(overall), by_place=LevelMap(factors / overall))


def _has_fine_noise_in_all_colours(model: NoiseModel) -> bool:
    if len(model.curves) != 3 or model.separate_channels or not all(c.sigma for c in model.curves):
        return False
    power = _fine_power(model)
    is_fine = max(model.correlation()) < _MOST_CORRELATION
    return is_fine and bool(power.max() < _MOST_IMBALANCE * power.min())


def _has_noisier_windows(model: NoiseModel, windows: Windows) -> bool:
    """Whether enough have more detail than the model, which is as white as noise in every way."""
    some = windows.only(spread_over((len(windows),), _MOST_WINDOWS)[0])
    cores = _whitened(model, some.pixels[..., CORE, CORE].swapaxes(0, 1))
    weaker, strongest = _levels(_detail_products(cores).mean(axis=(3, 4)))
    halved = 2 * cores.reshape(3, -1, 8, 2, 8, 2).mean(axis=(3, 5))
    coarser, _ = _levels(_detail_products(halved).mean(axis=(3, 4)))
    modelled = np.maximum(model.by_place.at(some.places), _CALMEST) if model.by_place else 1
    is_white = (strongest < _MOST_ONE_COLOUR * weaker) & (coarser < _MOST_COARSER * weaker)
    is_rougher = weaker > _NOISIER * modelled
    # In a rough texture, a few windows pass for white by chance.
    return bool(np.mean(is_rougher & is_white) >= max(_LEAST_SHARE, _BY_CHANCE * is_rougher.mean()))


def _measured_levels(model: NoiseModel, frame: NDArray) -> NDArray[np.float64]:
    """The noise over the model's sigma, in each cell of a grid."""
    from scipy import ndimage

    height, width, _ = frame.shape
    side = max(_FINEST_CELL, -(-max(height, width) // _MOST_CELLS))
    planes = np.pad(frame.transpose(2, 0, 1), ((0, 0), (1, 1), (1, 1)), "reflect")
    rows = []
    for top in range(0, height, side):
        products = _detail_products(_whitened(model, planes[:, top : top + side + 2]))
        rows.append(cell_means(products.reshape(9, -1, width), side))
    cells = ndimage.gaussian_filter(np.concatenate(rows, axis=1), _SMOOTHING / side, axes=(1, 2))
    return _levels(cells.reshape(3, 3, *cells.shape[1:]))[0]


def _whitened(model: NoiseModel, planes: NDArray) -> NDArray[np.float64]:
    """Opponent channels in which the model's noise has a finest detail of variance 1."""
    mixing = model.basis / np.sqrt(_fine_power(model))[:, None]
    numbers = np.where(is_number(planes), planes, np.nan)
    return np.einsum("ij,j...->i...", mixing, model.stabiliser().forward(numbers))


def _detail_products(planes: NDArray) -> NDArray:
    """(3, 3, ...): the finest detail of each channel times that of each other."""
    detail = np.diff(np.diff(planes, 2), 2, axis=-2) / 6
    detail = np.nan_to_num(detail).clip(-1e6, 1e6).astype(np.float32)
    return detail[:, None] * detail


def _fine_power(model: NoiseModel) -> NDArray[np.float64]:
    """In each opponent channel: the variance of the second difference, across and down, over 6."""
    gains = (1 - np.cos(FREQUENCIES)) ** 2 / 1.5
    spectra = np.ones((3, 1, 1)) if model.spectra is None else model.spectra
    return model.sigma**2 * (spectra * np.outer(gains, gains)).mean(axis=(1, 2))


def _levels(covariances: NDArray) -> tuple[NDArray, NDArray]:
    """Of (3, 3, ...) covariances: the deviation in the two weaker directions, and in the third."""
    powers = np.linalg.eigvalsh(np.moveaxis(covariances, (0, 1), (-2, -1)).astype(np.float64))
    powers = np.maximum(powers, 0)
    return np.sqrt(powers[..., :2].mean(axis=-1) / _WEAKER_SHARE), np.sqrt(powers[..., 2])
