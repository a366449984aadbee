"""Tell whether a camera's tone curve came after the noise, and so darkened the noisy shadows."""

import numpy as np
from numpy.typing import NDArray

from sosboost.noise.model import NoiseModel

TOE = 0.055
"""sRGB is a power of (value + TOE), with white at 1."""

LINEAR_PART = (0.04, 0.12)
"""sRGB is linear below the first. There noise is also cut off at black, which lifts the mean, so
the correction sets in gradually up to the second."""

# Demosaicing gives neighbours the second, or more. Less shows later sharpening, which widens the
# noise with no more bias, and lifts the shadows by itself where it cuts them off at black.
_CORRELATIONS = (0.3, 0.4)
_GREEN_SHARE = 0.95  # A Bayer sensor has twice as many green pixels, so its green is quieter.
_LEAST_LIFT = 0.3 / 255  # A smaller one is lost in rounding.


def tone_power(noise: NoiseModel, brightness: NDArray, white: float) -> float:
    """From 1 for no bias, to 2. `brightness` (count, C) samples the picture.

    Shot noise grows with the root of the light. If the light is the value to the power p, the
    noise of the value so grows with the power 1 - p / 2, which the noise model shows.
    """
    unsharpened = np.interp(min(noise.correlation()), _CORRELATIONS, (0, 1))
    if len(noise.curves) != 3 or not unsharpened:
        return 1.0
    values = brightness.T / white
    pairs = zip(noise.curves, brightness.T, strict=True)
    deviations = np.sqrt([curve.variance_at(light) for curve, light in pairs]) / white
    red, green, blue = (curve.sigma for curve in noise.curves)
    lit = (values > LINEAR_PART[1]) & (values < 0.8) & (deviations > 0)
    if green > _GREEN_SHARE * (red + blue) / 2 or not lit.any():
        return 1.0
    logs = np.log([np.where(lit, part, 1) for part in (values + TOE, deviations)])
    logs -= logs.sum(axis=2, keepdims=True) / np.maximum(lit.sum(axis=1, keepdims=True), 1)
    light, level = logs[:, lit]
    # Where the picture has one brightness, the slope is that of a usual curve, which is none.
    slope = np.mean(light * level) / (np.mean(light**2) + 0.05**2)
    power = float(1 + unsharpened * np.clip(1 - 2 * slope, 0, 1))
    lifts = (power - 1) / 2 * deviations[lit] ** 2 / (values[lit] + TOE)
    return round(power, 2) if np.sqrt(np.mean(lifts**2)) > _LEAST_LIFT else 1.0
