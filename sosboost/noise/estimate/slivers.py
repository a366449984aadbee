"""Measure white noise where missing pixels leave only slivers, too narrow for a window."""

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import is_number, sample_blocks, spread_over
from sosboost.compute.spectrum import dct_matrix
from sosboost.noise.estimate.evidence import FAINTEST
from sosboost.noise.estimate.windows import Windows
from sosboost.noise.model import NoiseModel

_FEWEST_WINDOWS = 8
_LEAST_MISSING = 0.25
_SIDE, _FEWEST_BLOCKS, _MOST_BLOCKS = 4, 16, 1 << 16
_FREQUENCY = np.add.outer(np.arange(_SIDE), np.arange(_SIDE))


def has_only_slivers(stack: NDArray, windows: Windows | None) -> bool:
    """Whether missing pixels are the cause that `stack` gave so few `windows`."""
    if stack.dtype.kind != "f" or len(windows or ()) >= _FEWEST_WINDOWS:
        return False
    return bool(np.mean(~is_number(stack[spread_over(stack.shape[:3], 4096)])) > _LEAST_MISSING)


def sliver_noise(stack: NDArray) -> NoiseModel:
    """From the finest detail of the small blocks that have the least coarse detail."""
    blocks = sample_blocks(stack, _SIDE, _MOST_BLOCKS)
    if len(blocks) < _FEWEST_BLOCKS:
        return NoiseModel.white(0.0, stack.shape[3])
    transform = dct_matrix(_SIDE)
    power = np.einsum("uy,ncyx,vx->ncuv", transform, blocks, transform) ** 2
    coarse = power[..., (_FREQUENCY > 0) & (_FREQUENCY < 3)].mean(axis=(1, 2))
    plain = power[coarse <= np.median(coarse)]
    sigma = float(np.sqrt(plain[..., _FREQUENCY >= 3].mean()))
    gaps = np.diff(np.unique(blocks))
    is_visible = gaps.size and sigma > FAINTEST * gaps.min()
    return NoiseModel.white(sigma if is_visible else 0.0, stack.shape[3])
