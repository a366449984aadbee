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
from sosboost.restore.check import Attempt, Check, Misfit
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
    frames: NoisyFrames, noise: NoiseModel, method: Method, check: Check | None, on_step: OnStep
) -> Iterator[Restored | tuple[int, Misfit]]:
    """Yield each wanted frame's result, or its index and what the check found wrong."""
    if noise.sigma == 0:
        for at in frames.own:
            misfit = check and check(Attempt(frames.pixels[at], noise))
            unchanged = Restored(at, frames.pixels[at], noise, Recipe(method.chosen_scheme))
            yield (at, misfit) if misfit else unchanged
        return
    whitening = whitening_for(noise, method, frames.contrast)
    steps = [whitening.steps(frame) for frame in frames.pixels]
    for scene in scenes_in(frames, steps, whitening, method):
        y, denoiser = scene.own_frames(scene.planes), scene.denoiser
        recipe = settle(method, *whitening.preset_sigmas, len(noise.curves), denoiser.lambda_min)
        estimates = loop.run(denoiser, scene.planes, whitening.sigma, recipe, scene.learned_step)
        for count, estimate in enumerate(estimates, 1):
            x = scene.own_frames(estimate)
            if check and count == 1:
                tried = (Attempt(frames.pixels[at], noise, (y[at], x[at], whitening)) for at in x)
                if any(found := list(map(check, tried))):
                    yield from zip(x, (misfit or Misfit(noise) for misfit in found), strict=True)
                    break
            for at in x:
                on_step(
                    Iterate(at, count, recipe.steps, partial(_inverse_of_copy, steps[at], x[at]))
                )
        else:
            neighbours = scene.neighbours
            del scene, y  # The noisy planes make room for the output.
            images = ordered_map(lambda pair: inverse(*pair), [(steps[at], x[at]) for at in x])
            for at, image in zip(x, images, strict=True):
                yield Restored(at, image, noise, recipe, count, neighbours)


def restore_checked(
    frames: NoisyFrames, noise: NoiseModel, method: Method, check: Check | None, on_step: OnStep
) -> Iterator[Restored]:
    """Restore the wanted frames. One that fails the check is done again alone."""
    for outcome in restore_block(frames, noise, method, check, on_step):
        warnings: tuple[str, ...] = ()
        while not isinstance(outcome, Restored):
            at, misfit = outcome
            warnings += misfit.warnings
            alone = frames._replace(own=range(at, at + 1), neighbours=0)
            # Once the check has had its say on a frame, its model stands.
            again = None if warnings else check
            [outcome] = restore_block(alone, misfit.noise, method, again, on_step)
        yield replace(outcome, warnings=warnings)
        del outcome  # Otherwise it would stay in memory while the next frame is made.


def _inverse_of_copy(steps: list[Step], planes: Planes) -> NDArray:
    """The steps work in place, and the scheme still needs this estimate."""
    return inverse(steps, np.array(planes))
