"""Coarse noise that the network takes for the scene, and that gives itself away by its make-up."""

import numpy as np
from numpy.typing import NDArray

from sosboost.noise.estimate.bands import WIDE_BANDS
from sosboost.noise.estimate.evidence import Evidence, band_powers
from sosboost.noise.estimate.network import Reading
from sosboost.noise.estimate.windows import Windows

_PLAIN_SHARE = 0.3
_MEDIAN_SHARES = np.array([0.79, 0.83, 0.87])  # Of noise's mean power, in each wide band.
_SCENE_COLOUR = 0.3  # A scene's power in colour, over that in brightness.
_LEAST_EXCESS = 0.3  # In log power. The network is usually within that of the truth.
_MOST_IMBALANCE = 2.0  # In log power, between the two colour differences.
_MOST_SCATTER = 3.0  # Between windows. Blotches alone give about 2.

_FEWEST_WINDOWS, _MOST_WINDOWS = 32, 128
_GRAIN_SIDE = 11
# Simulated scans lie well inside these bounds, and of 54 textures at four sizes none met them all.
_EVEN_WITHIN = 1.4
_SKEWS, _TAILS = (-0.95, -0.4), (3.1, 4.5)
_LEAST_TURNING = 0.15
_SPECKLE_ERROR = 0.2


def with_blotches(reading: Reading, evidence: Evidence) -> Reading:
    """`reading` of opponent channels, raised where colour varies and brightness does not.

    A scene varies more in brightness than in colour. Petals and paint may not, but they vary in
    one colour, and more in some places than in others.
    """
    powers = band_powers(evidence)[..., :WIDE_BANDS]
    roughness = np.log(powers[0]).mean(axis=1)
    plain = powers[:, roughness <= np.quantile(roughness, _PLAIN_SHARE)]
    typical = np.median(plain, axis=1) / _MEDIAN_SHARES
    brightness, colours = typical[0], typical[1:]
    # A sunset's gradient fills the widest band alone, so the next one decides.
    if colours[:, 1].min() < brightness[1] or np.ptp(np.log(colours[:, 1])) > _MOST_IMBALANCE:
        return reading
    calm, usual = np.quantile(powers[1:, :, 1:].mean(axis=2), [0.1, 0.5], axis=1)
    if np.any(usual > _MOST_SCATTER * calm):
        return reading
    found = np.log(np.maximum(colours - _SCENE_COLOUR * brightness, 1e-300))
    found[:, 0] = np.minimum(found[:, 0], found[:, 1] + 1)
    logs = reading.log_bands.copy()
    read = logs[1:, :WIDE_BANDS]
    if np.mean(found - read) < _LEAST_EXCESS:
        return reading
    np.maximum(read, found, out=read)
    return reading._replace(log_bands=logs)


def as_speckle(windows: Windows, evidence: Evidence) -> Reading | None:
    """A reading in which all the grain of gray `windows` is noise, if it is a scanner's speckle.

    On a scale of decibels, speckle has one strength and one skew everywhere. So can sand, but only
    speckle turns with a fan of beams.
    """
    if windows.pixels.shape[1] != 1 or len(windows) < _FEWEST_WINDOWS:
        return None
    grain = _grain_of(windows.pixels[:: -(-len(windows) // _MOST_WINDOWS), 0])
    sizes = grain.std(axis=(1, 2))
    weak, strong = np.quantile(sizes, [0.1, 0.8])
    if not 0 < strong < _EVEN_WITHIN * weak:
        return None
    grain /= np.maximum(sizes, weak)[:, None, None]
    skew, tails = (np.median((grain**power).mean(axis=(1, 2))) for power in (3, 4))
    has_its_shape = _SKEWS[0] < skew < _SKEWS[1] and _TAILS[0] < tails < _TAILS[1]
    if not has_its_shape or _turning(grain) < _LEAST_TURNING:
        return None
    powers = band_powers(evidence)[0]
    bands = np.log(np.quantile(powers, 0.6, axis=0))
    # Wider than its grains, speckle has no more power, and the rest is the scene's.
    bands[:2] = np.minimum(bands[:2], bands[2])
    level = np.log(np.median(evidence.power.mean(axis=2)) * evidence.unit[0] ** 2)
    each = np.ones((1, len(windows)))
    return Reading(level * each, _SPECKLE_ERROR * each, -each[0], bands[None], -1.0)


def _grain_of(windows: NDArray) -> NDArray[np.float64]:
    """The middle of (count, 32, 32) windows, less the mean of the pixels around each one."""
    side = _GRAIN_SIDE
    sums = windows.cumsum(axis=1).cumsum(axis=2)
    sums = sums[:, side:] - sums[:, :-side]
    means = (sums[:, :, side:] - sums[:, :, :-side]) / side**2
    middle = slice(side // 2 + 1, -(side // 2))
    return windows[:, middle, middle] - means


def _turning(grain: NDArray) -> float:
    """How far the grain's direction typically departs from its mean, by the structure tensor."""
    across, down = np.diff(grain, axis=2)[:, 1:], np.diff(grain, axis=1)[:, :, 1:]
    gradients = across + 1j * down
    directions = (gradients**2).sum(axis=(1, 2)) / (np.abs(gradients) ** 2 + 1e-12).sum(axis=(1, 2))
    return float(np.median(np.abs(directions - directions.mean())))
