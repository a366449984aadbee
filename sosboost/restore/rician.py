"""Remove the bias of magnitude MRI, whose noise is Rician (Gudbjartsson and Patz, 1995).

A magnitude is the length of a signal plus complex noise, so its mean lies above the signal: by
1.25 sigmas where there is none. A denoiser finds that mean, and this correction inverts it.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import is_number, spread_over
from sosboost.compute.strips import each_strip
from sosboost.noise.curve import Curve

_SAMPLE = 1 << 14
_HIGHEST = 40  # In sigmas. The bias is a hundredth of one there.


@cache
def _moments() -> tuple[NDArray, NDArray, NDArray]:
    """Signals in sigmas, and the mean and the variance of their magnitudes."""
    from scipy.special import i0e, i1e

    signals = np.linspace(0, _HIGHEST**0.5, 400) ** 2
    quarter = signals**2 / 4
    means = np.sqrt(np.pi / 2) * ((1 + 2 * quarter) * i0e(quarter) + 2 * quarter * i1e(quarter))
    return signals, means, signals**2 + 2 - means**2


def remove_rician_bias(planes: NDArray, curves: tuple[Curve, ...], measured: bool) -> None:
    """`curves` describe the noise of the magnitudes, if `measured`, and else the complex noise."""
    signals, means, _ = _moments()
    for plane, curve in zip(planes, curves, strict=True):
        sigma = _complex_sigma(plane, curve) if measured else curve.sigma

        def invert(rows: slice, plane: NDArray = plane, sigma: float = sigma) -> None:
            knots, biases = sigma * np.append(0, means), sigma * np.append(0, means - signals)
            plane[rows] -= np.interp(plane[rows], knots, biases, right=0)

        if sigma:
            each_strip(invert, *plane.shape)


def _complex_sigma(plane: NDArray, curve: Curve) -> float:
    """The sigma at which Rician noise has the variance of `curve`, on average over `plane`."""
    _, means, variances = _moments()
    sample = plane[spread_over(plane.shape, _SAMPLE)]
    sample, sigma = sample[is_number(sample) & (sample > 0)], curve.sigma
    if not (sigma and sample.size):
        return 0.0
    for _ in range(8):
        shares = np.interp(sample / sigma, means, variances)
        sigma = float(np.sqrt(curve.variance_at(sample).mean() / shares.mean()))
    # An empty background shows sigma more exactly, as its mean is that of a Rayleigh distribution.
    background = sample[np.abs(sample / (means[0] * sigma) - 1) < 0.2]
    darker = np.mean(sample < 0.8 * means[0] * sigma)
    if background.size > 0.15 * sample.size and darker < 0.02:
        return float(np.median(background) / means[0])
    return sigma
