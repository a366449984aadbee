"""What each window shows of noise and of structure, in terms free of gain and offset.

Noise is dense, symmetric and alike in neighbouring blocks. Stars and letters are sparse and skewed,
texture is uneven, and JPEG leaves less power on its grid than off it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.matmul import pack, product
from sosboost.noise.estimate.bands import (
    ACROSS,
    BAND_MEANS,
    DOWN,
    RADIUS,
    WIDE_BANDS,
    Pyramid,
    block_powers,
)
from sosboost.noise.estimate.windows import CORE, Windows

# In steps between levels. Fainter noise is not told from rounding, whose deviation is 0.29, and
# from the finest texture of a clean photo.
FAINTEST = 0.8

_LEANS = np.array([(DOWN > 4) & (ACROSS < 3), (ACROSS > 4) & (DOWN < 3)])
_SUMMARIES = pack(np.vstack([BAND_MEANS, _LEANS / _LEANS.sum(axis=1, keepdims=True)]).T)
_BANDS = len(BAND_MEANS)
# Of a core's nine overlapping blocks, the four in the corners lie on JPEG's grid.
_ON_GRID, _OFF_GRID = [0, 2, 6, 8], [1, 3, 4, 5, 7]
_LOG_SCALE = 3.0  # This brings the log powers to about the size of the other features.


class Evidence(NamedTuple):
    features: NDArray[np.float32]
    """(C, windows, features), with powers over each channel's `unit` squared."""
    unit: NDArray[np.float64]
    floor: NDArray[np.float64]
    """The least power that each channel's features resolve, over `unit` squared."""
    power: NDArray[np.float32]
    """(C, windows, 63): each core's power by frequency, over `unit` squared."""
    wide_power: NDArray[np.float32]
    """The same for each whole window at a quarter of its size."""


def level_step(windows: Windows) -> float:
    """The gap between neighbouring levels: 1 for whole numbers, next to nothing for most floats."""
    levels = np.unique(windows.pixels[:, :, CORE.start : CORE.start + 4, CORE])
    return float(np.diff(levels).min()) if len(levels) > 1 else 0.0


def value_marks(windows: Windows) -> NDArray[np.float32]:
    """(C, windows, 5): ties, clipping and brightness, which only the stored values show."""
    core = np.ascontiguousarray(windows.pixels[..., CORE, CORE].swapaxes(0, 1))
    low, high = (extreme(core, axis=(1, 2, 3), keepdims=True) for extreme in (np.min, np.max))
    ties = [core[..., 1:] == core[..., :-1], core == low, core == high]
    shares = [np.sqrt(tie.mean(axis=(2, 3))) for tie in ties]
    brightness = core.mean(axis=(2, 3))
    height = (brightness - low[..., 0, 0]) / np.maximum(high - low, 1e-300)[..., 0, 0]
    return np.stack([*shares, height, np.log(height + 1e-4) / 6], axis=-1, dtype=np.float32)


def gather(planes: NDArray, marks: NDArray, step: float, opponent: bool) -> Evidence:
    """`planes` are windows (C, count, 32, 32), of the stored channels or of opponent ones."""
    centred = planes - planes[..., 16:17, 16:17]
    rough = np.abs(np.diff(centred[..., 14:18, CORE])).mean(axis=(2, 3))
    unit = np.maximum(np.quantile(rough, 0.3, axis=1), 0.02 * np.median(rough, axis=1))
    unit = np.maximum(unit, max(1e-3 * unit.max(), 0.1 * step, 1e-6 * rough.mean()) or 1.0)
    centred /= unit[:, None, None, None]
    pyramid = Pyramid.of(np.clip(centred, -1e7, 1e7, out=centred).astype(np.float32))
    floor = 1e-5 + (step / unit) ** 2 / 200
    least = floor.astype(np.float32)[:, None, None, None]

    power = block_powers(pyramid.core, 4) + least
    means, logs = _summarised(power), _summarised(np.log(power))[..., :_BANDS]
    bands, leans = means[..., :_BANDS], np.log(means[..., _BANDS:].mean(axis=2))
    half, quarter = (block_powers(level, 8) + least for level in pyramid[1:])
    half_bands = _summarised(half)[..., :5]
    in_logs = [
        np.log(bands.mean(axis=2)),
        np.log(bands.min(axis=2)),
        np.log(bands).mean(axis=2),
        logs[:, :, _ON_GRID].mean(axis=2),
        logs[:, :, _OFF_GRID].mean(axis=2),
        np.log(half_bands.mean(axis=2)),
        np.log(half_bands.min(axis=2)),
        _summarised(np.log(half))[..., :5].mean(axis=2),
        np.log(_summarised(quarter)[:, :, 0, :4]),
        _summarised(np.log(quarter))[:, :, 0, :4],
        np.sort(leans),
    ]
    overall = [np.log(floor) / 6, np.log(unit / unit.mean()) / 2]
    overall += [np.full(len(unit), len(unit) > 1), np.arange(len(unit)) * opponent > 0]
    overall += [np.full(len(unit), opponent and len(unit) > 1)]
    if opponent:
        marks = marks.mean(axis=0, keepdims=True).repeat(len(marks), axis=0)
    parts = [np.clip(np.concatenate(in_logs, axis=2), -12, 14) / _LOG_SCALE, marks]
    parts += [_shape_of_detail(level, least) for level in pyramid]
    parts += [np.transpose(overall)[:, None].repeat(planes.shape[1], axis=1)]
    features = np.concatenate(parts, axis=2, dtype=np.float32)
    return Evidence(features, unit, floor, power.mean(axis=2), quarter[:, :, 0])


def band_powers(evidence: Evidence) -> NDArray[np.float64]:
    """(C, windows, bands), in the units of the planes, from the widest band to the finest."""
    wide = np.einsum("cnf,bf->cnb", evidence.wide_power, BAND_MEANS[:WIDE_BANDS])
    fine = np.einsum("cnf,bf->cnb", evidence.power, BAND_MEANS)
    return np.concatenate([wide, fine], axis=2) * evidence.unit[:, None, None] ** 2


def observed(features: Any) -> tuple[Any, Any, Any]:
    """Read back, as logs: each window's power by band, and each channel's unit and floor."""
    return _LOG_SCALE * features[..., :_BANDS], 2 * features[..., 0, -4], 6 * features[..., 0, -5]


def _summarised(values: NDArray[np.float32]) -> NDArray[np.float32]:
    """The means of (..., 63) values in each band, and then along each axis."""
    sums = product(np.ascontiguousarray(values).reshape(-1, len(RADIUS)), _SUMMARIES)
    return sums[:, : _BANDS + len(_LEANS)].reshape(*values.shape[:-1], -1)


def _shape_of_detail(planes: NDArray[np.float32], least: NDArray) -> NDArray[np.float32]:
    """The Laplacian's skew, tails and agreement between channels, and the pixels' own skew."""
    around = planes[..., :-2, 1:-1] + planes[..., 2:, 1:-1]
    around += planes[..., 1:-1, :-2] + planes[..., 1:-1, 2:]
    detail, values = (
        _standardised(part.reshape(*planes.shape[:2], -1), least[..., 0])
        for part in (planes[..., 1:-1, 1:-1] - around / 4, planes)
    )
    squared = detail * detail
    shape = [
        np.arcsinh(_mean_product(squared, detail)),
        np.log(_mean_product(squared, squared) / 3 + 0.1),
        5 * (np.abs(detail).mean(axis=2) - 0.8),
        2 * _mean_product(detail, detail.sum(axis=0) - detail) / len(detail),
        np.arcsinh(_mean_product(values * values, values)),
    ]
    return np.stack(shape, axis=-1)


def _mean_product(first: NDArray, second: NDArray) -> NDArray:
    return np.einsum("cnp,cnp->cn", first, second) / first.shape[2]


def _standardised(values: NDArray, least: NDArray) -> NDArray:
    values = values - values.mean(axis=2, keepdims=True)
    return values / np.sqrt(_mean_product(values, values)[..., None] + least)
