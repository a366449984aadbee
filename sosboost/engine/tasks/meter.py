"""Turn the tiles, the steps and the frames of one job into one fraction that only grows."""

from contextlib import AbstractContextManager, suppress
from math import prod
from threading import Lock

from sosboost.boosting.method import LEARNED, Method
from sosboost.boosting.recipe import settle
from sosboost.compute.progress import listening
from sosboost.engine.tasks.work import Progress
from sosboost.errors import SosboostError
from sosboost.restore.pipeline import Iterate
from sosboost.restore.seams import Area

# First guesses, which hold until a step has shown the true number.
_PASSES = {"bm3d": 2.0, "epll": 5.0}
_USUAL_SIGMA = 25.0
_LEARNED_SHARE = 0.25  # Of the time of both steps.


class Meter:
    """Work is counted in frames. Steps confirm it, and tiles run ahead of the last step."""

    def __init__(self, progress: Progress, total: int, method: Method) -> None:
        self._progress, self._total, self._lock = progress, total, Lock()
        self._is_learned = method.chosen_scheme == LEARNED
        self._frames = self._frame_size = 0
        self._delivered = self._confirmed = self._ahead = self._shown = 0.0
        self._steps = 1
        with suppress(SosboostError):
            self._steps = settle(method, _USUAL_SIGMA, _USUAL_SIGMA, 1, 0.0).steps
        self._passes = _PASSES.get(str(method.denoiser), 1.0)
        self._passes_seen, self._calls_seen = 0.0, 0.0
        self._awaiting_learned = 0.0

    def watching(self, frame_shape: tuple[int, ...]) -> AbstractContextManager[None]:
        """Follow the tiles of a stack that is restored within the block."""
        self._frame_size = prod(frame_shape)
        return listening(self._tile)

    def _share_of(self, step: int) -> float:
        if self._is_learned and self._steps > 1:
            return 1 - _LEARNED_SHARE if step == 1 else _LEARNED_SHARE
        return 1 / self._steps

    def _tile(self, share: float, samples: int) -> None:
        with self._lock:
            if self._awaiting_learned:
                step, frames = 2, self._awaiting_learned
                done = share * frames
            elif samples:
                step, frames = 1, self._total - self._frames
                passes = share * samples / self._frame_size
                self._passes_seen += passes
                done = passes / self._passes
            else:
                return
            weight = self._share_of(step)
            self._ahead = min(self._ahead + done * weight, frames * weight)
            self._report()

    def step(self, step: Iterate) -> None:
        with self._lock:
            self._steps, share = step.total, step.area.share
            if self._is_learned and step.number > 1:
                self._awaiting_learned = max(self._awaiting_learned - share, 0)
            else:
                self._awaiting_learned += share * (self._is_learned and step.total > 1)
                self._calls_seen += share
                self._passes = self._passes_seen / self._calls_seen or self._passes
            self._confirmed += share * self._share_of(step.number)
            self._ahead = 0
            self._report()

    def deliver(self, area: Area) -> None:
        with self._lock:
            self._frames += area.is_last
            self._delivered += area.share
            self._confirmed = max(self._confirmed, self._delivered)
            self._report()

    def _report(self) -> None:
        self._shown = min(max(self._shown, self._confirmed + self._ahead), self._total)
        words = f"{self._frames}/{self._total} frames" if self._total > 1 else ""
        self._progress(self._shown / self._total, words)
