"""The method: whiten the noise, denoise once, check the result, boost it, and undo the whitening.

As in Romano and Elad's paper, y is the noisy image, f the denoiser and x the estimate.
"""

from sosboost.boosting.loop import boost
from sosboost.boosting.method import Method
from sosboost.compute.progress import part
from sosboost.restore.check import check, check_for_noise_left
from sosboost.restore.results import Receiver
from sosboost.restore.scenes import Run, scenes_in


def restore_run(run: Run, method: Method, receiver: Receiver) -> None:
    """Denoise frames that share one noise model, and give each to the `receiver`."""
    restore = _denoise if run.survey.noise.sigma else _leave_unchanged
    for retry in restore(run, method, receiver):
        restore_run(retry, method, receiver)  # Its model is revised, and is not checked again.


def _denoise(run: Run, method: Method, receiver: Receiver) -> list[Run]:
    """Return the frames that the noise model did not fit, each with a better model."""
    retries: list[Run] = []
    for y, scene in scenes_in(run, method):
        if retries and scene.own[0] in retries[-1].own:  # The retry takes all that is left.
            break
        with part(len(scene.own) / len(run.own)):
            f, g = scene.denoiser, scene.learned_step
            estimates = boost(f, g, y, scene.sigma, scene.recipe)

            # The plain pass: x = f(y).
            step, x = next(estimates)

            # The check: is y - x noise, and all of the noise? Frames that fail leave the scene.
            scene, failed = check(scene, y, x)
            retries += failed
            if not scene.own:
                continue
            scene.report(x, step, receiver)

            # SOS, in each step:  x = f(y + rho x) - rho x.
            # Or the learned step: x = x + g(y - x, x).
            for step, x in estimates:
                scene.report(x, step, receiver)

        del y  # A large picture needs this room for its output.
        scene.deliver(x, step, receiver)
    return retries


def _leave_unchanged(run: Run, method: Method, receiver: Receiver) -> list[Run]:
    """Frames with no noise come back as they are, unless the check finds some after all."""
    run, retries = check_for_noise_left(run)
    if not retries:
        run.deliver_unchanged(method, receiver)
    return retries
