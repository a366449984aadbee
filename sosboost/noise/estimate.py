"""Estimate a noise model from the image alone."""

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import local_means
from sosboost.noise.bands import RADIUS, WIDE_BANDS, lean, spectrum_from
from sosboost.noise.evidence import Evidence, gather, level_step, value_marks
from sosboost.noise.levels import Levels, fit_levels
from sosboost.noise.model import NoiseModel
from sosboost.noise.network import Reading, memberships, read_noise
from sosboost.noise.windows import CORE, Windows, sample_windows

_WHITE_WITHIN = 0.15  # Of the log power in each band, as a root mean square.
_WIDE_BANDS_COUNT = 0.25  # Their measurement is much rougher.
_ROUNDING = 0.45  # In steps between levels. Less noise than this is only rounding.
_FAR_OFF = 4.0
_FINEST = RADIUS > 6.5


def estimate(stack: NDArray, faintest: bool = False) -> NoiseModel:
    """One model for all frames of `stack` (frames, H, W, C). Its sigma is 0 if they are clean.

    With `faintest`, mere rounding counts as noise.
    """
    noise_free = NoiseModel.white(0.0, stack.shape[3])
    windows = sample_windows(stack)
    if windows is None or _repeats(windows):
        return noise_free
    marks, step, members = value_marks(windows), level_step(windows), memberships(windows)
    evidence = gather(windows.pixels.swapaxes(0, 1), marks, step, opponent=False)
    reading, means = read_noise(evidence, members), local_means(stack)
    shape = stack.shape[1:3] if reading.odds_by_place > 0 else None
    levels = fit_levels(windows, reading.log_levels, reading.errors, means, shape)
    if not 0 < levels.sigma < np.inf:
        return noise_free
    if not levels.uniform:
        evidence = gather(levels.whitened(windows), marks, step, opponent=True)
        reading = read_noise(evidence, members)
    model = _with_spectra(levels, reading, evidence, windows)
    if faintest or model.sigma > _ROUNDING * step:
        return model
    # Below that, only photon counts are noise: their variance is their mean, and some are two.
    counts = (windows.pixels - windows.pixels.min()) / step
    mean = float(counts.mean())
    as_variable_as_counts = (model.sigma / step) ** 2 > mean / 2
    has_twos = np.mean(counts > 1.5) >= mean**2 / 8 - 1e-4
    return model if as_variable_as_counts and has_twos else noise_free


def _repeats(windows: Windows) -> bool:
    """Whether the cores are a few patterns over and over, as in ramps and charts. Noise is not."""
    core = windows.pixels[:200, :, CORE, CORE]
    patterns = (core - core[..., :1, :1]).reshape(len(core), -1)
    patterns = np.rint(patterns / (np.abs(patterns).max(axis=1, keepdims=True) + 1e-300) * 1000)
    distinct = {pattern.tobytes() for pattern in patterns.astype(np.int16)}
    return len(distinct) < 0.15 * len(patterns)


def _flat_power(evidence: Evidence, reading: Reading) -> NDArray[np.float64]:
    """(C, 63): the power of the windows that hold least besides their noise."""
    power = evidence.power * evidence.unit[:, None, None] ** 2
    # The finest frequencies have no say, so that picking quiet windows does not bias them.
    excess = np.einsum("cnf,f->cn", power, ~_FINEST / RADIUS) / np.exp(reading.log_levels)
    plain = excess <= np.quantile(excess, 0.35, axis=1, keepdims=True)
    return power.mean(axis=1, where=plain[..., None])


def _with_spectra(
    levels: Levels, reading: Reading, evidence: Evidence, windows: Windows
) -> NoiseModel:
    logs, kept = reading.log_bands, levels.share_kept(windows)
    flat_power = _flat_power(evidence, reading)
    if _is_white(logs, flat_power):
        variance, spectra = float(np.exp(logs[:, WIDE_BANDS + 2 :].mean())), None
        # The finest frequencies hold the least texture, and bound white noise from above.
        finest = evidence.power[..., _FINEST].mean(axis=(1, 2)) * evidence.unit**2
        variance = min(variance, float(finest.mean()))
        if kept > 0.95:  # With few photons the quiet windows are the empty ones.
            variance = min(variance, 1.01 * float(flat_power[:, _FINEST].mean()))
    else:
        spectra = np.array([spectrum_from(*pair) for pair in zip(logs, flat_power, strict=True)])
        variance = float(spectra.mean())
        spectra = np.maximum(spectra / variance, 1e-4)
    sigma = (variance / kept) ** 0.5
    curves = tuple(curve.scaled(sigma / levels.sigma) for curve in levels.curves)
    return NoiseModel(sigma, curves, levels.basis, spectra, levels.by_place)


def _is_white(logs: NDArray, flat_power: NDArray) -> bool:
    off = logs - logs[:, WIDE_BANDS + 2 :].mean()
    off[:, : WIDE_BANDS + 1] *= _WIDE_BANDS_COUNT
    # Bands are rings, so noise that is smeared along one axis only shows in their corners.
    return max(np.sqrt(np.mean(off**2)), abs(lean(flat_power))) < _WHITE_WITHIN


def doubt_about(sigma: float, stack: NDArray) -> str | None:
    """A warning, if `sigma` is far from what the image shows."""
    windows = sample_windows(stack, 32, on_jpeg_grid=False)
    if windows is None:
        return None
    # Most given sigmas pass this glance at the finest detail, which saves the full estimate.
    finest = np.diff(np.diff(windows.pixels[..., CORE, CORE]), axis=-2)
    if sigma / 2 < float(np.median(np.abs(finest))) / 1.349 < 2 * sigma:
        return None
    found = estimate(stack).sigma
    if found == 0 or sigma / _FAR_OFF < found < _FAR_OFF * sigma:
        return None
    return (
        f"sigma {sigma:.4g} is far from the estimated {found:.3g}; sigma is in the image's own "
        "units, or give a percentage of its range, or auto"
    )
