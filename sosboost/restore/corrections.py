"""Corrections of a denoised frame. Each changes its planes (C, H, W), in the input's units."""

import numpy as np
from numpy.typing import NDArray

from sosboost.boosting.method import Method
from sosboost.compute.scale import infer_range
from sosboost.compute.strips import each_strip
from sosboost.noise.clipping import declip
from sosboost.noise.model import NoiseModel
from sosboost.noise.place import LevelMap
from sosboost.restore.rician import remove_rician_bias
from sosboost.restore.tone_bias import correct_tone_bias


def correct(planes: NDArray, frame: NDArray, noise: NoiseModel, method: Method) -> None:
    """Apply those that the noise and the method call for. `frame` (H, W, C) is the noisy one."""
    if noise.tone_power > 1:
        correct_tone_bias(
            planes, frame, noise.tone_power, noise.white_level or infer_range([frame])
        )
    elif noise.clipped and not (noise.by_place and noise.by_place.varies):
        declip(planes.transpose(1, 2, 0), frame)
    if noise.by_place and not noise.by_place.factors.all():
        keep_clean(planes, frame, noise.by_place)
    if method.keep_grain:
        keep_grain(planes, frame, method.keep_grain)
    if method.rician:
        remove_rician_bias(planes, noise.curves, measured=noise.is_measured)


def keep_clean(planes: NDArray, frame: NDArray, levels: LevelMap) -> None:
    """Give back the pixels of `frame` wherever `levels` says that it has no noise."""

    def restore(rows: slice) -> None:
        noisy = frame[rows].transpose(2, 0, 1)
        share = levels.resampled(levels.factors > 0, rows, planes.shape[1:])
        with np.errstate(invalid="ignore"):
            change = np.nan_to_num(planes[:, rows] - noisy)
        np.copyto(planes[:, rows], noisy + share * change, where=share < 1)

    each_strip(restore, *planes.shape[1:])


def keep_grain(planes: NDArray, frame: NDArray, share: float) -> None:
    """Give back a `share` of the brightness that was removed from `frame`, and no colour."""

    def mix(rows: slice) -> None:
        with np.errstate(invalid="ignore"):
            removed = frame[rows].transpose(2, 0, 1) - planes[:, rows]
        planes[:, rows] += share * np.nan_to_num(removed).mean(axis=0)

    each_strip(mix, *planes.shape[1:])
