"""Tell when what was read as noise may be the picture's own fine texture.

One frame cannot settle that, but it has signs: the network's doubt, how little is left beside the
noise, how alike the colours are. training/texture_warning.py weighs them by the cases in which
denoising lost.
"""

import functools
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sosboost.noise.estimate.evidence import Evidence, band_powers
from sosboost.noise.estimate.network import Reading
from sosboost.noise.model import NoiseModel

WEIGHTS_FILE = Path(__file__).with_name("texture.npz")
# The least chance of a loss that draws the warning. It was chosen on two seeds of the noise suite
# and on the real pairs, so that no loss was missed and no pair drew it.
_LEAST_CHANCE = 0.15
FARTHEST_SIGN = 4.0
"""In deviations from its usual value. A sign beyond that says no more."""


def signs_of_texture(
    model: NoiseModel, first: Reading, last: Reading, evidence: Evidence, step: float, span: float
) -> NDArray[np.float32]:
    """(1, signs). `last` is the reading of `evidence` that gave `model` its spectrum."""
    powers = np.log(band_powers(evidence))
    beside_noise = np.quantile(powers, [0.1, 0.5, 0.9], axis=1) - last.log_bands
    shares = last.log_bands - np.log(model.sigma**2)
    by_channel = np.column_stack(
        [
            *beside_noise.clip(-3, 8),
            shares.clip(-8, 8),
            np.log(np.quantile(last.errors, [0.1, 0.5, 0.9], axis=1)).T,
            np.log(np.quantile(first.errors, [0.1, 0.5, 0.9], axis=1)).T,
            last.log_levels.std(axis=1),
        ]
    )
    overall = [
        len(model.curves) > 1,
        np.log(np.clip(model.sigma / max(step, 1e-30), 0.3, 30)),
        np.log(np.clip(model.sigma / max(span, 1e-30), 1e-3, 1)),
        np.clip(first.log_levels.mean() - np.log(model.sigma**2), -3, 3),
        np.tanh(first.odds_calm.mean() / 8),
        np.tanh(first.odds_by_place / 4),
        *model.correlation(),
    ]
    # The first channel is brightness, and the last is a colour difference if there is one.
    return np.concatenate([by_channel[0], by_channel[-1], overall], dtype=np.float32)[None]


def may_be_texture(model: NoiseModel) -> bool:
    """Whether denoising by `model` may well leave its picture worse than it was."""
    if model.signs_of_texture is None:
        return False
    usual, deviation, hidden, output = _weights()
    signs = np.clip((model.signs_of_texture - usual) / deviation, -FARTHEST_SIGN, FARTHEST_SIGN)
    # Each layer's last row is its bias.
    state = np.maximum(np.einsum("ns,sh->nh", signs, hidden[:-1]) + hidden[-1], 0)
    log_odds = np.einsum("nh,h->n", state, output[:-1]) + output[-1]
    return bool(log_odds.max() > np.log(_LEAST_CHANCE / (1 - _LEAST_CHANCE)))


@functools.cache
def _weights() -> list[NDArray[np.float32]]:
    with np.load(WEIGHTS_FILE, allow_pickle=False) as arrays:
        return [arrays[name] for name in ("usual", "deviation", "hidden", "output")]
