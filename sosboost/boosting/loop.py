"""The one loop around every scheme: it counts steps, stops when settled, and catches divergence."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from sosboost.boosting.disagreement import share_disagreement
from sosboost.boosting.method import LEARNED, SHARE_DISAGREEMENT
from sosboost.boosting.recipe import Recipe
from sosboost.boosting.schemes import scheme_named
from sosboost.compute.progress import part
from sosboost.compute.strips import strips
from sosboost.compute.threads import checkpoint
from sosboost.denoisers.contract import WHITE, Denoiser, Planes
from sosboost.errors import DivergenceError

# In units of the noise: a growing step this large has diverged, and so has any step that large.
_GROWING_LIMIT, _ANY_LIMIT = 3.0, 30.0
# Told a lower sigma than this, the network would take it for a misreading and make up for it.
_LEAST_LEARNED_STRENGTH = 0.85

Improver = Callable[[Planes, Planes, float], Planes]
"""Improves on an estimate, given the noisy planes, that estimate and sigma. It may overwrite the
estimate, and `boost` can then check only that the result is finite."""


def boost(
    denoiser: Denoiser, learned: Improver | None, noisy: Planes, sigma: float, recipe: Recipe
) -> Iterator[tuple[int, Planes]]:
    """Yield the number of each step and the estimate after it. Step 1 is the plain pass."""
    previous, noise, last_change = noisy, sigma, math.inf
    told = recipe.strength
    if recipe.scheme == LEARNED:
        told = max(told, _LEAST_LEARNED_STRENGTH)
    estimates = _estimates(denoiser, noisy, sigma * told, recipe, learned)
    for step in range(1, recipe.steps + 1):
        checkpoint()
        with part(1 / recipe.steps):
            estimate = next(estimates)
        if told > recipe.strength:
            # By Tweedie's formula, what is removed grows with the square of sigma.
            estimate = noisy + np.float32(recipe.strength / told) ** 2 * (estimate - noisy)
        change = _rms_difference(estimate, previous)
        if step == 1:
            noise = max(sigma, change)
        limit = _GROWING_LIMIT if change > last_change else _ANY_LIMIT
        if not (math.isfinite(change) and change <= limit * noise):
            what = "diverged" if math.isfinite(change) else "yielded NaN or infinity"
            raise DivergenceError(f"the run {what} at step {step}; {recipe.remedy(step)}")
        yield step, estimate
        if step > 1 and change < recipe.tol * sigma:
            return
        previous, last_change = estimate, change if step > 1 else math.inf


def _estimates(
    denoiser: Denoiser, noisy: Planes, sigma: float, recipe: Recipe, learned: Improver | None
) -> Iterator[Planes]:
    later_sigma = sigma * (recipe.sigma_scale or 1.0)

    def operate(image: NDArray, brightness: float = 1.0) -> NDArray:
        if not (denoiser.clips or recipe.rescaled):
            return denoiser(image, later_sigma)
        if brightness <= 0:
            return denoiser(image + WHITE / 2, later_sigma) - WHITE / 2
        # The paper's rescaled form (Section 6.1) keeps the input between black and white.
        return denoiser(image / brightness, later_sigma / brightness) * brightness

    if recipe.scheme == SHARE_DISAGREEMENT:
        yield from share_disagreement(denoiser, noisy, sigma, later_sigma)
        return
    plain = denoiser(noisy, sigma)
    yield plain
    if learned and recipe.scheme == LEARNED:
        yield learned(noisy, plain, sigma)
        return
    iterate = scheme_named(recipe.scheme or "").iterate
    later = iterate(operate, noisy, plain, recipe.rho or 0.0, recipe.tau or 1.0)
    del plain  # A large image has no room for a copy that is no longer needed.
    yield from later


def _rms_difference(first: Planes, second: Planes) -> float:
    total = 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        for rows in strips(*first.shape[1:]):
            total += float(np.square(first[:, rows] - second[:, rows]).sum())
    return math.sqrt(total / first.size)
