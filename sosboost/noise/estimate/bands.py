"""The power of windows by frequency, and the noise spectrum that such powers stand for."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sosboost.compute.matmul import pack, product
from sosboost.compute.spectrum import FREQUENCIES, dct_matrix, responses
from sosboost.noise.estimate.windows import CORE

BLOCK = 8
DOWN, ACROSS = np.indices((BLOCK, BLOCK)).reshape(2, -1)[:, 1:]
RADIUS = np.hypot(DOWN, ACROSS)
"""The frequency of each of a block's 63 DCT coefficients besides the mean."""

_ANGLE = np.arctan2(DOWN, ACROSS)
_BAND = np.digitize(RADIUS, [1.5, 2.5, 3.5, 5.0, 6.5, 8.0])
BAND_MEANS = (np.arange(_BAND.max() + 1)[:, None] == _BAND) / np.bincount(_BAND)[:, None]
"""Averages the coefficients over rings of like frequency."""

WIDE_BANDS = 3
BAND_RADII = np.concatenate([BAND_MEANS[:WIDE_BANDS] @ RADIUS / 4, BAND_MEANS @ RADIUS])
"""The frequency of each band: the lowest three of a window at a quarter size, then a block's."""

# In log power. Noise that is blurred along one axis by half a pixel leans by more than the first,
# and a ring counts as mostly noise if it is within the second of what was measured.
_SMEARED, _MOSTLY_NOISE = 0.8, 1.5
_FIRST_FINE_BAND = 3  # From about half the highest frequency on, where pictures are weak.
_STREAKED = 0.35  # In log power. Round noise departs from its rings by about 0.1.
_ONTO_DCT = pack(np.kron(dct_matrix(BLOCK), dct_matrix(BLOCK)).T)
_GRID = FREQUENCIES * BLOCK / np.pi
_GRID_RADIUS = np.hypot.outer(_GRID, _GRID)


class Pyramid(NamedTuple):
    """Windows (..., 32, 32) as their core, at half size and at quarter size.

    White noise has the same variance in all three.
    """

    core: NDArray[np.float32]
    half: NDArray[np.float32]
    quarter: NDArray[np.float32]

    @classmethod
    def of(cls, windows: NDArray[np.float32]) -> "Pyramid":
        half = _halved(windows)
        return cls(np.ascontiguousarray(windows[..., CORE, CORE]), half, _halved(half))


def _halved(planes: NDArray) -> NDArray:
    rows = planes[..., ::2, :] + planes[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) / 2


def block_powers(planes: NDArray[np.float32], step: int) -> NDArray[np.float32]:
    """(..., blocks, 63): the squared DCT coefficients of the blocks `step` apart in `planes`."""
    blocks = sliding_window_view(planes, (BLOCK, BLOCK), axis=(-2, -1))[..., ::step, ::step, :, :]
    flat = np.array(blocks, order="C").reshape(-1, BLOCK**2)
    return np.square(product(flat, _ONTO_DCT)[:, 1:]).reshape(*planes.shape[:-2], -1, len(RADIUS))


def lean(power: NDArray) -> float:
    """Half the log of how much stronger fine detail is down than across, in (..., 63) powers."""
    square = np.log(np.insert(power, 0, 1, axis=-1)).reshape(-1, BLOCK, BLOCK)
    return float(square[:, -2:, 2:5].mean() - square[:, 2:5, -2:].mean()) / 2


def _less_even_texture(power: NDArray, logs: NDArray) -> NDArray[np.float64]:
    """The log of `power`, less the amount in each ring that brings its mean down to `logs`.

    Where noise is smeared along one axis, it is the noise that has a direction, not the texture.
    """
    amounts = np.geomspace(1e-3, 1, 40)[:, None] * (BAND_MEANS @ power)[_BAND]
    left = np.log(np.maximum(power - amounts, 0.05 * power))
    best = np.abs(np.einsum("af,bf->ab", left, BAND_MEANS) - logs).argmin(axis=0)
    return left[best[_BAND], np.arange(len(power))]


def _rings_of(power: NDArray) -> tuple[NDArray, NDArray]:
    """The mean log power in each ring, and how far each coefficient departs from that."""
    measured = BAND_MEANS @ np.log(power)
    return measured, np.log(power) - np.interp(RADIUS, BAND_RADII[WIDE_BANDS:], measured)


def is_streaked(logs: NDArray, flat_power: NDArray) -> bool:
    """Whether the fine rings are all noise, and yet are far from round, with a ridge across them.

    JPEG and demosaicing make rings uneven too, but in no one direction.
    """
    measured, departure = _rings_of(flat_power)
    all_noise = np.abs(logs[WIDE_BANDS:] - measured)[_FIRST_FINE_BAND + 1 : -1].max() < 0.25
    if not all_noise or departure[RADIUS > 2.5].std() <= _STREAKED:
        return False
    whole = (RADIUS > 2.5) & (RADIUS < BLOCK)
    rays = np.abs(_ANGLE[whole, None] - _ANGLE[whole]) < 0.15
    return bool(max(np.quantile(departure[whole][ray], 0.25) for ray in rays) > _STREAKED)


def _along_streaks(power: NDArray) -> NDArray[np.float64]:
    """The log of the most that streaks can have at each coefficient, going by their fine detail.

    Streaks are a ridge in the spectrum, at right angles to them. It runs on to the low frequencies,
    where the picture hides it. A coefficient there takes in more of it, by the root of the radii.
    """
    fine = _BAND >= _FIRST_FINE_BAND
    # Coarse coefficients are less sure of their direction.
    alike = np.abs(_ANGLE[:, None] - _ANGLE[fine]) < 0.1 + 0.5 / RADIUS[:, None]
    ridge = np.max(alike * power[fine] * np.sqrt(RADIUS[fine] / RADIUS[:, None]), axis=1)
    return np.log(np.where(fine, power, np.minimum(power, ridge)))


def spectrum_from(logs: NDArray, flat_power: NDArray) -> NDArray[np.float64]:
    """One channel's spectrum, from the noise's log power in each band.

    `flat_power`, the 63 powers of the plainest windows, shows how it varies around each ring.
    """
    logs = np.maximum(logs, logs.max() - 12)
    measured, departure = _rings_of(flat_power)
    # A coefficient departs from its ring as far as that ring is noise.
    trust = np.exp(np.minimum(logs[WIDE_BANDS:] - measured, 0) / 2)[_BAND]
    wanted = np.interp(RADIUS, BAND_RADII, logs) + np.clip(departure, -3, 3) * trust
    if abs(lean(flat_power)) > _SMEARED and logs[-2] > measured[-2] - _MOSTLY_NOISE:
        wanted = _less_even_texture(flat_power, logs[WIDE_BANDS:])
    elif is_streaked(logs, flat_power):
        wanted = np.maximum(wanted, _along_streaks(flat_power))
        logs = np.maximum(logs, np.pad(BAND_MEANS @ wanted, (WIDE_BANDS, 0), "edge"))
    wanted = np.insert(wanted, 0, 0).reshape(BLOCK, BLOCK)
    wanted[0, 0] = (wanted[0, 1] + wanted[1, 0]) / 2
    spread = np.array([np.interp(_GRID, np.arange(BLOCK), unit) for unit in np.eye(BLOCK)]).T
    spectrum = np.exp(spread @ wanted @ spread.T)
    # Each coefficient takes in its neighbours' frequencies too; Richardson-Lucy steps undo that.
    gains = responses(dct_matrix(BLOCK))
    for _ in range(2):
        ratio = np.exp(wanted) / (gains @ spectrum @ gains.T)
        spectrum *= gains.T @ ratio @ gains * len(_GRID) ** 2 / BLOCK**2
    wide = np.clip((1.2 - _GRID_RADIUS) / 0.5, 0, 1)
    return spectrum ** (1 - wide) * np.exp(wide * np.interp(_GRID_RADIUS, BAND_RADII, logs))
