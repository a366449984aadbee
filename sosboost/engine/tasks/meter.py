"""Turn the tiles, the steps and the frames of one job into one fraction that only grows."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from math import prod
from threading import Lock
from typing import Any

from sosboost.boosting.method import LEARNED, Method
from sosboost.boosting.recipe import settle
from sosboost.compute.progress import listening
from sosboost.compute.threads import checkpoint
from sosboost.engine.tasks.work import Progress
from sosboost.errors import SosboostError
from sosboost.restore.channel_groups import Channel
from sosboost.restore.pipeline import Iterate, Restored
from sosboost.restore.seams import Area
from sosboost.restore.together import OnStep

# First guesses, which hold until a step has shown the true number.
_PASSES = {"bm3d": 2.0, "epll": 5.0}
_USUAL_SIGMA = 25.0
_LEARNED_SHARE = 0.25  # Of the time of both steps.


class Meter:
    """Work is counted in frames. Steps confirm it, and tiles run ahead of the last step."""

    def __init__(self, progress: Progress, total: int, method: Method, extra: int = 0) -> None:
        """Channels that are denoised together make `extra` frames, which the words leave out."""
        self._progress, self._total, self._lock = progress, total + extra, Lock()
        self._named = total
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

    def following(
        self,
        channel: Channel,
        method: Method,
        on_step: OnStep | None,
        steps: bool = True,
        **options: Any,
    ) -> Iterator[Restored]:
        """Restore a stack, with the `options` of `restore`. Without `steps`, only frames count."""

        def step(step: Iterate) -> None:
            checkpoint()
            self.step(step)
            with listening(None):  # Measuring is no part of the next step.
                if on_step:
                    on_step(step)

        results = channel.restored(method, on_step=step if steps or on_step else None, **options)
        while True:
            with self.watching(channel.stack.shape[1:]):  # It must not outlast a `yield`.
                one = next(results, None)
            if one is None:
                return
            self.deliver(one.area)
            yield one
            del one  # or it would stay in memory while the next frame is made
            checkpoint()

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
        done = self._frames * self._named // self._total
        words = f"{done}/{self._named} frames" if self._named > 1 else ""
        self._progress(self._shown / self._total, words)
