"""Measure noise between the frames of a stack.

Within one frame, faint cells can pass for coarse noise. But a scene repeats from frame to frame and
noise does not, so the differences between frames hold all of the noise and little else. What they
hold besides only adds to it. Their power is therefore a bound on the noise at every frequency.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sosboost.compute.resample import linear_at
from sosboost.compute.scale import is_number, spread_over
from sosboost.compute.spectrum import FREQUENCIES, GRID
from sosboost.noise.model import NoiseModel
from sosboost.noise.place import LEAST_FACTOR

_SIDES = (32, 16, 8)
_MOST_SAMPLES = 1 << 19
_RADIUS = np.hypot.outer(FREQUENCIES, FREQUENCIES)
_COARSE, _FINE, _FINEST = _RADIUS < 1.0, _RADIUS > 2.0, _RADIUS > 3.0  # Pictures are weak there.
_PRECISION = 0.05  # The spectrum is smoothed until its relative error is this small.
_CHANGED = 2.0  # A cell whose coarse detail differs this much more than a calm one's has changed.
_AGREEMENT = 1.25  # Two readings of the fine detail that are this close are of the same noise.
_SAME_WITHIN = 0.08  # In log power.
_COPIES_BELOW = 0.1  # Of the noise's power.
_LEAST_FINEST = 0.2  # Of the mean power. Coarser noise is too weak there to show a pattern.


def bounded_by_frames(model: NoiseModel, stack: NDArray) -> NoiseModel:
    """A `model` from single frames, lowered to what the frames of `stack` differ by."""
    within, between = _readings(model, stack)
    if between is None or _are_copies(within, between):
        return model
    spectra = np.array(list(map(_lower_reading, within, between)))
    change = np.abs(np.log(spectra / within))
    if max(change.mean(), change[:, _COARSE].mean()) < _SAME_WITHIN:
        return model
    return _with_spectra(model, spectra)


def cautious_model(model: NoiseModel, stack: NDArray) -> NoiseModel:
    """White noise at the weakest frequencies of both readings, which hold the least scene."""
    within, between = _readings(model, stack)
    if between is not None and _are_copies(within, between):
        return model
    lower = within if between is None else np.minimum(within, between)
    floors = np.quantile(lower, 0.05, axis=(1, 2), keepdims=True)
    return _with_spectra(model, np.broadcast_to(floors, lower.shape))


def _are_copies(within: NDArray, between: NDArray) -> bool:
    """A codec repeats a frame with its noise. What little it changes is coarse, unlike a sensor."""
    is_coarse = between[:, _FINEST].mean() < between.mean() / 2
    return bool(is_coarse and between.mean() < _COPIES_BELOW * within.mean())


def _readings(model: NoiseModel, stack: NDArray) -> tuple[NDArray, NDArray | None]:
    """The spectra (C, GRID, GRID) from within frames, and from between them if that can be had."""
    within = np.ones((len(model.curves), GRID, GRID)) if model.spectra is None else model.spectra
    can_tell = model.sigma > 0 and not model.mosaic and len(stack) > 1
    return within, _power_between(model, stack) if can_tell else None


def _with_spectra(model: NoiseModel, spectra: NDArray) -> NoiseModel:
    variance = float(spectra.mean())
    is_white = np.log(spectra).std() < _SAME_WITHIN
    return replace(model.scaled(variance**0.5), spectra=None if is_white else spectra / variance)


def _lower_reading(within: NDArray, between: NDArray) -> NDArray:
    """One channel's spectrum, from its two readings."""
    own_share = between[_FINEST].mean() / within[_FINEST].mean()
    shows_finest = within[_FINEST].mean() > _LEAST_FINEST * within.mean()
    if shows_finest and own_share < 1 / _AGREEMENT:
        # What repeats even at the finest scale is a sensor's pattern, which has a coarse part too.
        between = between / own_share
    if between[_FINE].mean() < _AGREEMENT * within[_FINE].mean() and np.ptp(within):
        # The fine differences are all noise, and show its direction better than one frame does.
        within = np.maximum(within, np.minimum(between, np.quantile(between[_FINE], 0.9)))
    return np.minimum(within, between)


def _power_between(model: NoiseModel, stack: NDArray) -> NDArray | None:
    """(C, GRID, GRID): the spectrum of the differences, in the units of the model's spectra."""
    from scipy import fft, ndimage

    side = next((side for side in _SIDES if 3 * side <= 2 * min(stack.shape[1:3])), None)
    if side is None or not (cells := _differences(model, stack, side)).size:
        return None
    power = np.square(fft.dctn(cells, axes=(2, 3), norm="ortho"))
    power[..., 0, 0] = (power[..., 0, 1] + power[..., 1, 0]) / 2  # The light may flicker.
    on_cell = np.s_[:: GRID // side, :: GRID // side]
    coarse, fine = (power[0][:, band[on_cell]].mean(axis=1) for band in (_COARSE, _FINE))
    change = coarse / np.maximum(fine, 1e-12)
    power = power[:, change <= _CHANGED * np.quantile(change, 0.3)]
    # A squared coefficient has a variance of two, and a Gaussian averages 4 pi width^2 of them.
    width = np.sqrt(2 / _PRECISION**2 / power.shape[1] / (4 * np.pi))
    spectra = ndimage.gaussian_filter(power.mean(axis=1), (0, width, width), mode="mirror")
    places = FREQUENCIES * side / np.pi
    return np.maximum(linear_at(linear_at(spectra, places, 1), places, 2), 1e-4).astype(float)


def _differences(model: NoiseModel, stack: NDArray, side: int) -> NDArray:
    """(C, count, side, side): cells in which the model's noise has a variance of one.

    Of three frames, the middle one less the mean of the others is blind to a steady change.
    """
    weights = np.array([1, -2, 1] if len(stack) > 2 else [1, -1])
    stride = side if stack[..., 0].size > _MOST_SAMPLES // 4 else side // 2
    windows = sliding_window_view(stack, (len(weights), side, side), axis=(0, 1, 2))
    windows = windows[:, ::stride, ::stride]
    chosen = spread_over(windows.shape[:3], _MOST_SAMPLES // side**2 // stack.shape[3])
    cells = windows[chosen].astype(np.float64)  # (count, C, frames, side, side)
    factors = np.ones(len(cells))
    if model.by_place:
        centres = np.column_stack(chosen[1:]) * stride + side / 2
        factors = model.by_place.at(centres / stack.shape[1:3])
    # A repeated frame, padding and saturation have no noise of their own.
    differs = np.diff(cells, axis=2).any(axis=(1, 3, 4)).all(axis=1)
    usable = is_number(cells).all(axis=(1, 2, 3, 4)) & differs & (factors > LEAST_FACTOR)
    cells, factors = cells[usable].swapaxes(0, 1), factors[usable]
    if not cells.size:
        return cells
    stable = model.stabiliser().forward(cells.reshape(len(cells), -1, side)).reshape(cells.shape)
    differences = np.einsum("cntyx,t->cnyx", stable, weights / np.linalg.norm(weights))
    # With few photons, stabilising leaves less noise than it aims at.
    pairs = zip(model.curves, cells.mean(axis=(2, 3, 4)), strict=True)
    kept = np.mean([curve.share_kept(light).mean() for curve, light in pairs if curve.sigma])
    deviations = model.sigma * np.sqrt(kept) * factors[:, None, None]
    return np.einsum("ij,jnyx->inyx", model.basis, differences) / deviations
