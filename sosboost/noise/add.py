"""Synthetic noise for experiments."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.strips import strips


def float_type_for(dtype: np.dtype) -> np.dtype:
    """float32 where it holds every value of `dtype`, else float64."""
    return np.result_type(dtype, np.float32)


def add_noise(stack: NDArray, sigma: float, seed: int, name: str) -> NDArray:
    """`stack` (frames, H, W, C) plus unclipped Gaussian noise drawn from `seed` and `name`."""
    return add_noise_from(generator_for(seed, name), stack, sigma)


def generator_for(seed: int, name: str) -> np.random.Generator:
    digest = hashlib.sha256(name.encode("utf-8", "surrogateescape")).digest()
    return np.random.default_rng([seed, int.from_bytes(digest[:8], "little")])


def add_noise_from(random: np.random.Generator, stack: NDArray, sigma: float) -> NDArray:
    noisy = stack.astype(float_type_for(stack.dtype), order="C")
    for frame in noisy:
        for rows in strips(*frame.shape[:2]):
            frame[rows] += sigma * random.standard_normal(frame[rows].shape)
    return noisy
