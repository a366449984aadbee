"""Estimate a noise model from the image alone."""

import numpy as np
from numpy.typing import NDArray

from sosboost.noise.model import NoiseModel


def estimate(stack: NDArray) -> NoiseModel:
    steps = np.abs(np.diff(np.diff(stack.astype(np.float64), axis=1), axis=2))
    sigma = float(np.nanmedian(steps)) / 1.349 if steps.size else 0.0
    return NoiseModel.white(sigma, stack.shape[3])


def doubt_about(sigma: float, stack: NDArray) -> str | None:
    return None
