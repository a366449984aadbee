"""The method: whiten the noise, denoise, improve, and invert. Then check, and try again."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sosboost.boosting import loop
from sosboost.boosting.method import Method
from sosboost.boosting.recipe import Recipe, settle
from sosboost.compute.threads import ordered_map
from sosboost.denoisers.contract import Planes
from sosboost.noise.model import NoiseModel
from sosboost.restore.check import Misfit, check_result
from sosboost.restore.scenes import NoisyFrames, scenes_in
from sosboost.restore.steps import Step, inverse
from sosboost.restore.whitening import whitening_for


@dataclass(frozen=True)
class Iterate:
    """A finished step of boosting. `image()` gives its estimate (H, W, C) in the input's units."""

    frame: int
    number: int
    total: int
    image: Callable[[], NDArray]


@dataclass(frozen=True)
class Restored:
    """One denoised frame (H, W, C), unclipped, and how it was made."""

    frame: int
    image: NDArray
    noise: NoiseModel
    recipe: Recipe
    steps: int = 0
    neighbours: int = 0
    """How many frames on each side it could draw on; 0 if it was denoised alone."""
    axis: int = 0
    """The axis of the stack's grid along which those lie."""
    warnings: tuple[str, ...] = ()


OnStep = Callable[[Iterate], None]


def restore_block(
    frames: NoisyFrames, noise: NoiseModel, method: Method, checked: bool, on_step: OnStep
) -> Iterator[Restored | tuple[int, Misfit]]:
    """Yield each wanted frame's result, or its index and what the check found wrong."""
    if noise.sigma == 0:
        unchanged = Recipe(method.chosen_scheme)
        yield from (Restored(at, frames.pixels[at], noise, unchanged) for at in frames.own)
        return
    whitening = whitening_for(noise, method, frames.contrast)
    steps = [whitening.steps(frame) for frame in frames.pixels]
    for scene in scenes_in(frames, steps, whitening, method):
        y, denoiser = scene.own_frames(scene.planes), scene.denoiser
        recipe = settle(method, *whitening.preset_sigmas, len(noise.curves), denoiser.lambda_min)
        estimates = loop.run(denoiser, scene.planes, whitening.sigma, recipe, scene.learned_step)
        for count, estimate in enumerate(estimates, 1):
            x = scene.own_frames(estimate)
            if checked and count == 1:
                found = [check_result(frames.pixels[at], y[at], x[at], whitening) for at in x]
                if any(found):
                    yield from zip(x, (misfit or Misfit(noise) for misfit in found), strict=True)
                    break
            for at in x:
                so_far = partial(_inverse_of_copy, steps[at], x[at])
                on_step(Iterate(at, count, recipe.steps, so_far))
        else:
            images = ordered_map(lambda pair: inverse(*pair), [(steps[at], x[at]) for at in x])
            for at, image in zip(x, images, strict=True):
                yield Restored(at, image, noise, recipe, count, scene.neighbours)


def restore_checked(
    frames: NoisyFrames, noise: NoiseModel, method: Method, checked: bool, on_step: OnStep
) -> Iterator[Restored]:
    """Restore the wanted frames. One that fails the check is done again alone."""
    for outcome in restore_block(frames, noise, method, checked, on_step):
        warnings: tuple[str, ...] = ()
        while not isinstance(outcome, Restored):
            at, misfit = outcome
            warnings += misfit.warnings
            alone = frames._replace(own=range(at, at + 1), neighbours=0)
            # A model that the check itself proposed is not checked again.
            [outcome] = restore_block(alone, misfit.noise, method, misfit.noise is noise, on_step)
        yield replace(outcome, warnings=warnings)
        del outcome  # Otherwise it would stay in memory while the next frame is made.


def _inverse_of_copy(steps: list[Step], planes: Planes) -> NDArray:
    """The steps work in place, and the scheme still needs this estimate."""
    return inverse(steps, np.array(planes))
