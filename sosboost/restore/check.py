"""Check a plain pass both ways: for scene that was removed, and for noise that was left."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sosboost import denoisers
from sosboost.boosting.loop import boost
from sosboost.boosting.method import Method
from sosboost.compute.progress import listening
from sosboost.compute.spans import Area
from sosboost.denoisers.contract import Planes
from sosboost.noise.estimate.overlooked import overlooked_noise
from sosboost.noise.frames import cautious_model
from sosboost.notes import Kind, Note
from sosboost.restore.excess import lower_model
from sosboost.restore.repeats import middle_of, repeated_share
from sosboost.restore.scenes import Run, Scene, scenes_in
from sosboost.restore.survey import Survey

# With the right model, frames that are denoised together stayed under 0 in simulations. Alone, a
# frame always loses some scene, and only fine texture under faint noise reached the second figure.
_MOST_REPEATED, _MOST_REPEATED_ALONE = 0.1, 0.78
_NOTABLY_LOWER = 0.9
_TRIED_SIDES, _TRIED_SHARE = (48, 128), 0.02
_JOINT_SAMPLE = 6, 256, 256


def check(scene: Scene, noisy: Planes, plain: Planes) -> tuple[Scene, list[Run]]:
    """The scene with the frames that pass, and runs of the others with a better model."""
    scene, retries = _check_repeats(scene, noisy, plain)
    return (scene, retries) if retries else _check_each_frame(scene, noisy, plain)


def _check_repeats(scene: Scene, noisy: Planes, plain: Planes) -> tuple[Scene, list[Run]]:
    """If what was removed repeats, the rest of the run gets a lower estimate, or else a note."""
    run, survey = scene.run, scene.run.survey
    repeated, most = survey.repeated_alone, _MOST_REPEATED_ALONE
    if scene.links:
        y, x = (planes[:: len(planes) // len(scene.frames)] for planes in (noisy, plain))
        shifts = np.rint([np.median(link.flow, axis=(1, 2)) for link in scene.links]).astype(int)
        repeated, most = repeated_share(y, x, shifts), _MOST_REPEATED
    scene = replace(scene, repeated=repeated)
    if repeated is None or repeated <= most:
        return scene, []
    # A weaker denoiser, or a strength above 1, removes scene even under the right estimate.
    method = scene.whitening.method
    if survey.is_estimate and method.denoiser == "bm3d" and scene.recipe.strength <= 1:
        lower = cautious_model(survey.noise, run.pixels)
        if lower.sigma < _NOTABLY_LOWER * survey.noise.sigma:
            revised = survey.revised(lower, Note(Kind.ESTIMATE_LOWERED))
            own = range(scene.own[0], run.own.stop)
            revised = with_repeats_alone(revised, run.pixels, own, method)
            return replace(scene, own=()), [run._replace(survey=revised, own=own)]
    return replace(scene, run=run._replace(survey=survey.noting(Note(Kind.SCENE_REMOVED)))), []


def _check_each_frame(scene: Scene, noisy: Planes, plain: Planes) -> tuple[Scene, list[Run]]:
    run, y, x = scene.run, scene.own_frames(noisy), scene.own_frames(plain)
    passed, retries = [], []
    for at in scene.own:
        survey, frame = run.survey, run.pixels[at]
        lower = survey.may_lower and lower_model(frame, y[at], x[at], scene.whitening)
        if lower:
            retries.append(run.alone(at, survey.revised(lower, Note(Kind.ESTIMATE_LOWERED))))
        else:
            passed.append(at)
    if passed:
        run, raised = check_for_noise_left(run)
        if raised:
            passed, retries = [], raised
    return replace(scene, run=run, own=passed), retries


def check_for_noise_left(run: Run) -> tuple[Run, list[Run]]:
    """The run, with a note if it is in doubt; and its retry, if a model has surely found more."""
    survey = run.survey
    if not survey.may_raise or survey.noise.mosaic:
        return run, []
    overlooked = overlooked_noise(run.pixels, survey.noise)
    if not overlooked:
        return run, []
    if not overlooked.is_sure:
        return run._replace(survey=survey.noting(Note(Kind.STILL_NOISY))), []
    return run, [run._replace(survey=survey.revised(overlooked.noise, Note(Kind.MEASURED_AGAIN)))]


def with_repeats_alone(survey: Survey, stack: NDArray, frames: range, method: Method) -> Survey:
    """Try the model on a crop of two neighbours, at or beside the `frames` of `stack`.

    A frame that is denoised alone is handed on before the next is made, too early to compare them.
    An outside denoiser is promised whole pictures, so it is not tried.
    """
    count, height, width, _ = stack.shape
    if count < 2 or not survey.noise.sigma or denoisers.class_of(method.denoiser).outside:
        return survey
    side = int(np.clip(np.sqrt(_TRIED_SHARE * len(frames) * height * width / 2), *_TRIED_SIDES))
    first = max(frames[len(frames) // 2] - 1, 0)
    passes = _plain_passes(_middle_of(stack[first : first + 2], survey, side, side), method)
    y, x = np.swapaxes([(noisy[0], plain[0]) for _, noisy, plain in passes], 0, 1)
    if np.array_equal(*y):  # A copy has the same noise too.
        return survey
    return replace(survey, repeated_alone=repeated_share(y, x))


def checked_survey(survey: Survey, sample: NDArray, method: Method, neighbours: int) -> Survey:
    """The `survey` as the check of plain passes on the `sample` leaves it."""
    survey = with_repeats_alone(survey, sample, range(len(sample)), method)
    if not survey.noise.sigma:
        run, retries = check_for_noise_left(Run.of(sample[:1], survey))
        return (retries[0] if retries else run).survey.unchecked()
    count, height, width = _JOINT_SAMPLE
    run = Run.of(sample, survey)._replace(own=range(1))
    if neighbours:
        run = _middle_of(sample[:count], survey, height, width)._replace(neighbours=neighbours)
    for scene, y, x in _plain_passes(run, method) if survey.may_lower else ():
        scene, retries = check(scene, y, x)
        if retries:
            revised = retries[0].survey
            if neighbours:  # The map by place is that of the crop, and must be the plane's.
                return replace(
                    revised, noise=replace(revised.noise, by_place=survey.noise.by_place)
                )
            return revised
        survey = replace(survey, notes=scene.run.survey.notes)
    return survey.unchecked()


def _middle_of(frames: NDArray, survey: Survey, height: int, width: int) -> Run:
    window = middle_of(frames.shape[1], height), middle_of(frames.shape[2], width)
    return Run.of(frames[:, *window], survey.within(Area.of(window, *frames.shape[1:3])))


def _plain_passes(run: Run, method: Method) -> Iterator[tuple[Scene, Planes, Planes]]:
    for y, scene in scenes_in(run, replace(method, scheme=None)):
        with listening(None):
            [(_, x)] = boost(scene.denoiser, None, y, scene.sigma, scene.recipe)
        yield scene, y, x
