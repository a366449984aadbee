"""Look for noise that a model leaves out.

A denoiser removes about as much as its model says, so it leaves in whatever is far rougher. That is
usually texture. It is noise if the estimate, shown only those parts, finds noise that explains it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.noise.estimate.blind import estimate
from sosboost.noise.estimate.evidence import FAINTEST, level_step
from sosboost.noise.estimate.regions import Regions
from sosboost.noise.estimate.windows import CORE, sample_windows
from sosboost.noise.model import NoiseModel

_WINDOWS = 256
_ROUGH, _LEAST_ROUGH_SHARE = 2.0, 0.1
# On clean photos and on textures the second estimate stayed under 2.7 times the first. Where it
# came near that, it mostly explained under half of the roughness.
_LEAST_RATIO = 3.0
_PERHAPS, _SURELY = 0.35, 0.6


class Overlooked(NamedTuple):
    noise: NoiseModel
    """A model that has it."""
    is_sure: bool


def overlooked_noise(stack: NDArray, noise: NoiseModel) -> Overlooked | None:
    windows = sample_windows(stack, _WINDOWS, on_jpeg_grid=False)
    if windows is None:
        return None
    # Pixels two apart, as a camera's noise is weak between neighbours.
    core = windows.pixels[..., CORE, CORE]
    down = core[..., 2:, :] - core[..., :-2, :]
    sizes = np.median(np.abs(down[..., 2:] - down[..., :-2]), axis=(2, 3)) / 1.349
    roughness, faintest = np.sqrt(np.mean(sizes**2, axis=1)), FAINTEST * level_step(windows)
    modelled = noise.variances_at(windows.brightness)
    if noise.by_place:
        modelled *= noise.by_place.at(windows.places) ** 2
    levels = np.maximum(np.sqrt(modelled), faintest)
    rough = roughness > _ROUGH * levels
    if rough.mean() < _LEAST_ROUGH_SHARE:
        return None
    odds = np.where(rough, -1.0, 1.0)
    regions = Regions(stack.shape[1:3], windows.places, odds, roughness**2, windows.brightness)
    found = estimate(stack, where=regions.is_noisy, white=noise.white_level)
    explained = found.sigma / np.median(roughness[rough])
    if found.sigma <= _LEAST_RATIO * levels[rough].mean() or explained < _PERHAPS:
        return None
    expected = found.variances_at(windows.brightness)
    by_place = regions.level_map(stack, expected, faintest, found.by_place)
    better = replace(
        found,
        by_place=by_place,
        clipped=noise.clipped,
        size=noise.size,
        white_level=noise.white_level,
    )
    return Overlooked(better, bool(explained > _SURELY))
