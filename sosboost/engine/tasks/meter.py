"""Turn the progress of restoring, which is counted in frames, into one fraction of a job."""

from threading import Lock

from sosboost.engine.tasks.work import Progress


class Meter:
    def __init__(self, progress: Progress, frames: int, extra: int = 0) -> None:
        """Channels that are denoised together make `extra` frames, which the words leave out."""
        self._progress, self._frames, self._total = progress, frames, frames + extra
        self._done, self._lock = 0.0, Lock()

    def advance(self, frames: float) -> None:
        with self._lock:
            self._done += frames
            fraction = min(self._done / self._total, 1.0)
            whole = int(round(fraction * self._frames, 6))
            self._progress(fraction, f"{whole}/{self._frames} frames" if self._frames > 1 else "")
