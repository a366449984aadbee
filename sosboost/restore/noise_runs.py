"""Find the runs of frames that one noise model fits."""

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import sample_blocks
from sosboost.noise.model import NoiseModel

_CELL = 8
_FEWEST_CELLS, _MOST_CELLS = 36, 1024
_QUIET_SHARE = 0.3
# The highest level of a run over its lowest. A sigma that is off by half of this costs BM3D about
# a tenth of a decibel.
_MOST_RATIO = 1.18


def equal_noise_runs(stack: NDArray, noise: NoiseModel) -> list[range]:
    """Cut `stack` wherever its noise changes by more than `noise` puts down to brightness."""
    grid = tuple(length // _CELL for length in stack.shape[1:3])
    if len(stack) == 1 or np.prod(grid) < _FEWEST_CELLS:
        return [range(len(stack))]
    levels = [_level_of(frame, noise) for frame in stack]
    runs, start = [], 0
    for at in range(1, len(stack)):
        if max(levels[start : at + 1]) > _MOST_RATIO * min(levels[start : at + 1]):
            runs.append(range(start, at))
            start = at
    return [*runs, range(start, len(stack))]


def _level_of(frame: NDArray, noise: NoiseModel) -> float:
    """The finest detail of the quieter cells, which is mostly noise. A blank frame has none."""
    cells = sample_blocks(frame[None], _CELL, _MOST_CELLS)
    cells = cells[np.ptp(cells, axis=(2, 3)).any(axis=1)].swapaxes(0, 1)
    if not cells.size:
        return 0.0
    if noise.sigma:
        cells = (
            noise.stabiliser().forward(cells.reshape(len(cells), -1, _CELL)).reshape(cells.shape)
        )
    power = (np.diff(np.diff(cells), axis=2) ** 2).mean(axis=(0, 2, 3))
    return float(np.sqrt(np.quantile(power, _QUIET_SHARE)))
