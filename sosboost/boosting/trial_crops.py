"""The clean crops of a trial, and how well a recipe restores them from added noise."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost import denoisers
from sosboost.boosting.learned import LearnedStep
from sosboost.boosting.loop import boost
from sosboost.boosting.method import Method
from sosboost.boosting.recipe import Recipe
from sosboost.compute.metrics import psnr
from sosboost.compute.scale import Scale
from sosboost.denoisers.contract import WHITE, ImageContext
from sosboost.noise.add import add_noise
from sosboost.noise.basis import opponent_basis

SIDE = 96
# scikit-image installs these pictures. They are free of copyright, and no shipped network was
# fitted on them. Half of the first crop is nearly white, beyond which many denoisers fail.
_TOP_AND_LEFT = {
    "immunohistochemistry": (330, 0),
    "rocket": (290, 150),
    "chelsea": (70, 125),
    "coins": (150, 170),
}
_SEED = 0
_HIGHEST_PSNR = 100.0


class Conditions(NamedTuple):
    """All that a trial knows of the pictures that it stands for."""

    level: float
    """The noise's sigma, where black to white is 255."""
    channels: int
    scale: Scale
    """Black and white as the denoiser gets them."""


def scores(method: Method, recipe: Recipe, conditions: Conditions) -> Iterator[float]:
    """The PSNR of `recipe` on one crop after another."""
    level, channels, (black, span) = conditions
    sigma, context = level * span / WHITE, ImageContext(level, channels, method.preset, _SEED)
    opponent, unmixed = opponent_basis(np.ones(channels)), np.eye(channels)
    if denoisers.class_of(method.denoiser).outside:
        mixing, to_opponent = unmixed, opponent
    else:
        mixing, to_opponent = opponent, unmixed
    step = LearnedStep(to_opponent, spectra=None, after_bm3d=False, counts_photons=False)
    for name, crop in _crops(channels).items():
        clean = black + span * np.einsum("ij,hwj->hwi", mixing, crop)
        [noisy] = add_noise(clean[None], sigma, _SEED, name)
        planes = np.ascontiguousarray(noisy.transpose(2, 0, 1), np.float32)
        # A denoiser may keep state from step to step, so each crop and recipe gets a new one.
        denoiser = denoisers.create(method.denoiser, context, method.params)
        *_, (_, estimate) = boost(denoiser, step, planes, sigma, recipe)
        yield min(psnr(clean, estimate.transpose(1, 2, 0), span), _HIGHEST_PSNR)


@functools.cache
def _crops(channels: int) -> dict[str, NDArray]:
    """Each is (H, W, channels), with black at 0 and white at 1."""
    crops = {name: _crop_of(name) for name in _TOP_AND_LEFT}
    gray = {name: crop.mean(axis=2, keepdims=True) for name, crop in crops.items()}
    if channels == 1:
        crops = gray
    else:
        # The coins are gray. They make way for channels that show different things, as in
        # fluorescence, where the learned step can lose though it gains on every photo.
        del crops["coins"]
        tissue = gray["immunohistochemistry"]
        crops["false colour"] = np.dstack([np.rot90(tissue, turns) for turns in range(channels)])
    return {name: crop / crop.max() for name, crop in crops.items()}


def _crop_of(name: str) -> NDArray:
    from skimage import data

    top, left = _TOP_AND_LEFT[name]
    return np.atleast_3d(getattr(data, name)())[top : top + SIDE, left : left + SIDE]
