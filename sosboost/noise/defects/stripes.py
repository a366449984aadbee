"""Find and subtract banding: an offset for each row, or for each column.

Banding shifts a whole row, and nearly every row by some amount. A real line covers part of a row,
or stands out from the offsets of the others, and stays.
"""

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import is_number

_PARTS = 4  # Of a row. Their agreement tells banding from the picture.
_MOST_COLUMNS = 1024
_LAGS = (1, 2, 3, 5, 8, 12)
_SHADING_ROWS = 40
_REGULAR = 0.7  # For random offsets that share is about 0.4.
_AGREEMENT = 2.0  # What the parts share must be two standard errors from none.
_STRONGEST = 6.0  # In sigmas. Stronger stripes are taken for the subject.
_REAL_LINE = 3.5  # In deviations of the offsets, which one Gaussian row in 2000 passes.


def banding_in(plane: NDArray, sigma: float, most_rows: int | None = None) -> tuple[float, float]:
    """The deviations of the offsets of the rows and of the columns of `plane` (H, W)."""
    rows, columns = (stripe_size(lines, sigma, most_rows) for lines in (plane, plane.T))
    # Regular stripes both ways are a printed screen or a weave. A sensor's are random.
    is_screen = (rows or columns) and _is_regular(plane) and _is_regular(plane.T)
    return (0.0, 0.0) if is_screen else (rows, columns)


def _is_regular(plane: NDArray) -> bool:
    """Whether a tenth of the frequencies hold most of the change from row to row."""
    steps = np.nan_to_num(np.diff(_in_parts(plane, _MOST_COLUMNS), axis=0)).mean(axis=(1, 2))
    powers = np.sort(np.abs(np.fft.rfft(steps)) ** 2)
    return bool(powers[-len(powers) // 10 :].sum() > _REGULAR * powers.sum())


def stripe_size(plane: NDArray, sigma: float, most_rows: int | None = None) -> float:
    """The deviation of the row offsets of `plane` (H, W), or 0 if it shows none."""
    top = max(len(plane) - (most_rows or len(plane)), 0) // 2
    parts = _in_parts(plane[top : len(plane) - top], 256 if most_rows else _MOST_COLUMNS)
    if len(parts) < 16 or parts.shape[2] < 8:
        return 0.0
    steps = np.diff(parts, axis=0)
    # A glance at clipped means saves the medians on most pictures.
    glance = np.nan_to_num(steps.clip(-3 * sigma, 3 * sigma)).mean(axis=2)
    if not _agreed_size(glance):
        return 0.0
    typical = _typical(steps, sigma)[0]
    size = _agreed_size(typical)
    possible = 0.03 * sigma < size < _STRONGEST * sigma
    return size if possible and _in_every_column(steps, typical.mean(axis=1), sigma) else 0.0


def row_offsets(plane: NDArray, sigma: float) -> NDArray[np.float64]:
    """The offsets that best explain how rows differ from those a few rows on."""
    from scipy import linalg, ndimage

    size = stripe_size(plane, sigma)
    if not size:
        return np.zeros(len(plane))
    parts = _in_parts(plane, _MOST_COLUMNS)
    bands, pulls = np.zeros((max(_LAGS) + 1, len(plane))), np.zeros(len(plane))
    bands[0] = 1 / size**2
    for lag in _LAGS:
        steps, support = _typical(parts[lag:] - parts[:-lag], sigma)
        step = np.average(steps, axis=1, weights=support + 1e-9)
        scatter = np.average((steps - step[:, None]) ** 2, axis=1, weights=support + 1e-9)
        doubt = (scatter + np.median(scatter)) / (2 * _PARTS - 2) + (0.01 * sigma) ** 2
        # A steady slope is the picture's own shading.
        usual = np.abs(step - np.median(step)) < _REAL_LINE * 2**0.5 * size
        total, count = ndimage.gaussian_filter1d([usual * step, 1.0 * usual], _SHADING_ROWS)
        step -= total / (count + 1e-9)
        # Each row's noise enters every lag, so the lags share one weight between them.
        weight = usual * support.any(axis=1) / doubt / len(_LAGS)
        bands[0, lag:] += weight
        bands[0, :-lag] += weight
        bands[lag, :-lag] = -weight
        pulls[lag:] += weight * step
        pulls[:-lag] -= weight * step
    return linalg.solveh_banded(bands, pulls, lower=True)


def _in_parts(plane: NDArray, most: int) -> NDArray[np.float64]:
    """(rows, parts, columns) from at most `most` columns, with NaN for what is no number."""
    count = min(plane.shape[1], most) // _PARTS * _PARTS
    values = plane[:, np.arange(count) * plane.shape[1] // max(count, 1)].astype(np.float64)
    values[~is_number(values)] = np.nan
    return values.reshape(len(plane), _PARTS, -1)


def _typical(steps: NDArray, sigma: float) -> tuple[NDArray, NDArray]:
    """Each part's commonest step, in which edges have no say, and how many pixels share it."""
    rows = np.sort(steps.reshape(len(steps), -1))  # NaN sorts last.
    middle = np.isfinite(rows).sum(axis=1) // 2
    centre = np.nan_to_num(rows[np.arange(len(rows)), middle])[:, None, None]
    steps = np.nan_to_num(steps, nan=1e30)
    for _ in range(3):
        weights = np.square(np.maximum(1 - np.square((steps - centre) / (6 * sigma)), 0))
        support = weights.sum(axis=2, keepdims=True)
        centre = centre + (weights * (steps - centre)).sum(axis=2, keepdims=True) / (support + 1e-9)
    return centre[..., 0], support[..., 0]


def _in_every_column(steps: NDArray, shared: NDArray, sigma: float) -> bool:
    """Whether even the columns that follow the `shared` steps least still follow them.

    Those between the dots of a lattice do not. Half of the rows choose columns, and half judge.
    """
    limit = 3 * max(float(np.median(np.abs(shared))), 1e-3 * sigma)
    shared = np.where(np.abs(shared) < 2 * limit, shared, 0)[:, None]
    columns = np.nan_to_num(steps.reshape(len(steps), -1))
    columns = columns[:, (columns != 0).mean(axis=0) > 0.3]
    if not columns.size:
        return False
    followed = (shared + np.clip(columns - shared, -4 * sigma - limit, 4 * sigma + limit)) * shared
    choosing = np.arange(len(steps)) // 8 % 2 == 0
    weakest = np.argsort(followed[choosing].sum(axis=0))[: columns.shape[1] // 4 + 1]
    judged = followed[~choosing][:, weakest].mean()
    return bool(judged > 0.55 * np.mean(shared[~choosing] ** 2))


def _agreed_size(steps: NDArray) -> float:
    """From steps (rows, parts): the offsets' deviation, if the parts agree on it in most rows."""
    bends = np.diff(steps, axis=0)
    shared = float(np.median(np.abs(bends.mean(axis=1))))
    disagreement = float(np.median(bends.std(axis=1, ddof=1))) / _PARTS**0.5
    return shared / 0.6745 / 6**0.5 if shared > _AGREEMENT * disagreement else 0.0
