"""Noise spectra, and what they mean for the coefficients of a patch.

A spectrum is the noise power at `FREQUENCIES` x `FREQUENCIES` (down, across), taken to be the
same for negative frequencies. Its mean is the variance, so white noise of variance 1 is all ones.
"""

import numpy as np
from numpy.typing import NDArray

GRID = 32
FREQUENCIES = (np.arange(GRID) + 0.5) * np.pi / GRID


def dct_matrix(size: int) -> NDArray[np.float64]:
    """The orthonormal DCT-II, a frequency a row."""
    matrix = np.cos(np.outer(np.arange(size), np.arange(size) + 0.5) * np.pi / size)
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


def responses(transform: NDArray) -> NDArray[np.float64]:
    """How much of each frequency each row of a 1-D transform takes in: (rows, GRID)."""
    waves = np.exp(1j * np.outer(np.arange(transform.shape[1]), FREQUENCIES))
    return np.abs(transform @ waves) ** 2 / GRID


def of_channel(spectra: NDArray[np.float64] | None, channel: int) -> NDArray[np.float64] | None:
    """The spectra of one channel alone, which are None if its noise is white."""
    if spectra is None or np.allclose(spectra[channel], 1):
        return None
    return spectra[channel : channel + 1]


def halved(spectra: NDArray[np.float64]) -> NDArray[np.float64]:
    """The spectra of the same noise in the means of squares of 2x2 pixels."""
    # Each frequency there takes in the one of half its size, and that one's mirror image.
    low, rows = np.arange(GRID) // 2, np.arange(GRID)
    folding = np.zeros((GRID, GRID))
    folding[rows, low] = np.cos(FREQUENCIES / 4) ** 2 / 2
    folding[rows, GRID - 1 - low] = np.sin(FREQUENCIES / 4) ** 2 / 2
    return folding @ spectra @ folding.T


def covariances(spectrum: NDArray, transform: NDArray, lags: int) -> NDArray[np.float64]:
    """[dy, dx, u, v]: the covariance of coefficient (u, v) in two patches (dy, dx) apart."""
    lagged = np.cos(np.outer(np.arange(lags), FREQUENCIES))[:, None] * responses(transform)
    return (lagged @ spectrum)[:, None] @ lagged.swapaxes(1, 2)


def dct_variances(spectra: NDArray[np.float64], side: int) -> NDArray[np.float64]:
    """(..., side, side): the variance of each DCT coefficient of a square of `side`."""
    gains = responses(dct_matrix(side))
    return gains @ spectra @ gains.T


def patch_variances(spectra: NDArray[np.float64]) -> NDArray[np.float64]:
    """(C, 63): those of an 8x8 patch, its mean aside."""
    return dct_variances(spectra, 8).reshape(len(spectra), -1)[:, 1:]
