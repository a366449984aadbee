"""Which share of the flat blocks' power, in each band of frequencies, is noise."""

import numpy as np
from numpy.typing import NDArray

from sosboost.noise import network
from sosboost.noise.blocks import BAND_MEANS, RADIUS, Flats
from sosboost.noise.survey import ZOOM, Survey

LEAST_LOG_SHARE = -7.0
_COLOURLESS = -8.0
WIDE_BANDS = 3
BAND_RADII = np.concatenate([BAND_MEANS[:WIDE_BANDS] @ RADIUS / ZOOM, BAND_MEANS @ RADIUS])
"""The frequency of each band, in the units of `RADIUS`: those of wide blocks, then of fine ones."""


def band_logs(fine: NDArray, wide: NDArray | None) -> NDArray[np.float64]:
    """Mean log power (..., bands) of (..., 63) spectra. With no `wide`, the lowest fine band's."""
    logs = np.log(fine) @ BAND_MEANS.T
    lowest = (
        logs[..., [0] * WIDE_BANDS] if wide is None else np.log(wide) @ BAND_MEANS[:WIDE_BANDS].T
    )
    return np.concatenate([lowest, logs], axis=-1)


def _stacked(flats: Flats) -> NDArray:
    return np.concatenate([flats.spectra, flats.typical[None]])


def evidence(found: Survey) -> tuple[NDArray, NDArray]:
    """For each channel: its measured `band_logs`, and the network's input. Both are scale-free."""
    logs = band_logs(_stacked(found.fine), _stacked(found.wide) if found.wide else None)
    measured = logs[0]
    middle = measured[:, WIDE_BANDS + 2 : -1].mean(axis=1, keepdims=True)
    contrasts = np.clip(logs[1:] - measured, -4, 4)
    own = np.hstack([(measured - middle) / 2, *contrasts, np.maximum(middle - middle[0], -8) / 2])
    shares = np.log([*found.fine.shares, *(found.wide or found.fine).shares])
    # Gray stored as RGB has colour channels of rounding error alone, which say nothing.
    colour = len(own) > 1 and bool((measured[1:] - measured[0]).mean() > _COLOURLESS)
    rows = []
    for channel, row in enumerate(own):
        others = own[0] if channel or not colour else own[1:].mean(axis=0)
        flags = [channel > 0, colour, found.wide is None]
        rows.append(np.concatenate([row, others, shares, flags]))
    return measured, np.array(rows)


def log_shares(inputs: NDArray) -> NDArray[np.float64]:
    # Flat blocks can be a little quieter than the rest of the image, so a share may pass one.
    return np.clip(network.evaluate(network.shipped("share"), inputs)[0], LEAST_LOG_SHARE, 0.5)
