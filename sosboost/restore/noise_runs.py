"""Find the runs of frames that one noise model fits."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sosboost.boosting.method import Method
from sosboost.compute.scale import sample_blocks
from sosboost.compute.spans import as_slice
from sosboost.noise.model import NoiseModel
from sosboost.restore.check import with_repeats_alone
from sosboost.restore.survey import NoiseSource, Survey, survey

_CELL = 8
_FEWEST_CELLS, _ENOUGH_CELLS, _MOST_CELLS = 4, 144, 1024
_QUIET_SHARE = 0.3
# The highest level of a run over its lowest. A sigma that is off by half of this costs BM3D about
# a tenth of a decibel.
_MOST_RATIO = 1.18
# Runs that are this short together gain more as neighbours than they lose by sharing a level.
_FEW_FRAMES, _MOST_RATIO_OF_FEW = 4, 1.6
_SCATTER = 2.0  # The range of the log level among frames of one cell, whose noise is the same.
_LEVEL_OF_WHITE = 1.85  # For a sigma of one.


def surveyed_runs(
    stack: NDArray,
    own: range,
    source: NoiseSource,
    method: Method,
    data_range: float | None,
    neighbours: int,
) -> Iterator[tuple[range, Survey, NDArray]]:
    """Each run that has some of the frames at `own`: its positions, its survey and its pixels.

    Only noise that is measured can change from frame to frame.
    """
    found, pixels = survey(stack, source, method, data_range)
    runs = [range(len(stack))]
    if source is None:
        runs = equal_noise_runs(pixels, found.noise, neighbours)
    for run in runs:
        if run.start < own.stop and own.start < run.stop:
            part, prepared = found, pixels
            if len(runs) > 1:
                part, prepared = survey(stack[as_slice(run)], source, method, data_range)
            if not isinstance(source, Survey) and prepared.shape[3] == pixels.shape[3]:
                part = with_repeats_alone(part, pixels, run, method)
            yield run, part, prepared


def equal_noise_runs(stack: NDArray, noise: NoiseModel, neighbours: int) -> list[range]:
    """Cut `stack` wherever its noise changes by more than `noise` puts down to brightness."""
    grid = tuple(length // _CELL for length in stack.shape[1:3])
    if len(stack) == 1 or np.prod(grid) < _FEWEST_CELLS:
        return [range(len(stack))]
    levels = [_level_of(frame, noise) for frame in stack]
    # A small frame's level is read less surely, so it must differ by more.
    doubt = _SCATTER * max(np.prod(grid) ** -0.5 - _ENOUGH_CELLS**-0.5, 0)
    runs, start = [], 0
    for at in range(1, len(stack)):
        if not _within(levels[start : at + 1], _MOST_RATIO * np.exp(doubt)):
            runs.append(range(start, at))
            start = at
    runs.append(range(start, len(stack)))
    joined = runs[:1]
    for run in runs[1:]:
        both, pair = range(joined[-1].start, run.stop), slice(run.start - 1, run.start + 1)
        few = len(both) <= _FEW_FRAMES and _within([levels[at] for at in both], _MOST_RATIO_OF_FEW)
        if neighbours and few and _alike(stack[pair], levels[pair], noise):
            joined[-1] = both
        else:
            joined.append(run)
    return joined


def _within(levels: list[float], ratio: float) -> bool:
    return max(levels) <= ratio * min(levels)


def _alike(pair: NDArray, levels: list[float], noise: NoiseModel) -> bool:
    from sosboost.denoisers.bm4d.likeness import link

    planes = pair.transpose(0, 3, 1, 2)
    stable = map(noise.stabiliser().forward, planes) if noise.sigma else planes
    first, second = (np.asarray(one[len(one) // 2], np.float32) for one in stable)
    sigma = float(np.sqrt(np.mean(np.square(levels)))) / _LEVEL_OF_WHITE
    return link(first, second, sigma, None).helps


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
