"""The learned step: x + g(y - x, x), where g is a small network that training/step fits."""

import functools
from collections import deque
from dataclasses import dataclass, replace
from itertools import product, starmap
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sosboost.boosting.step_inputs import conditions, views
from sosboost.compute import spectrum
from sosboost.compute.spans import Area, Span, spans_between
from sosboost.compute.threads import ordered_map
from sosboost.denoisers.contract import Planes

SHORT_BM3D = {"wiener": False, "threshold": 2.7}
"""BM3D's settings where the step takes the place of its second stage."""

_MULTIPLE = 8  # The network halves its input three times.
_TILE = 464  # With its margins, this is a length for which the DCT is quick.
_MARGIN = 24  # With this, a seam stays under an eighth of the noise, as a test checks.


def network_file(name: str) -> Path:
    return Path(__file__).with_name("networks") / f"{name}.onnx"


@functools.cache
def _session(name: str) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    # Tiles are threaded here, so that no result depends on the thread count.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.enable_mem_pattern = False
    options.log_severity_level = 3
    model = network_file(name).read_bytes()
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


@dataclass(frozen=True)
class LearnedStep:
    """`to_channels` takes planes to opponent channels that all have the planes' sigma.

    `spectra` are those of the noise there. The other fields are as for `conditions`.
    """

    to_channels: NDArray[np.float64]
    spectra: NDArray[np.float64] | None
    after_bm3d: bool
    counts_photons: bool
    is_for_photos: bool = False
    """Whether it follows BM3D on a colour plane with correlated noise. It then sees all of that."""
    frames: int = 1

    @property
    def conditions(self) -> NDArray[np.float32]:
        return conditions(self.spectra, self.after_bm3d, self.counts_photons, self.frames)

    @property
    def network(self) -> str:
        """Photos are large, so a camera's noise has a quicker network, which knows nothing else."""
        if len(self.to_channels) == 1:
            return "gray"
        return "photo" if self.is_for_photos else "colour"

    def of_channel(self, channel: int) -> "LearnedStep":
        """The step for one of several channels that are denoised apart."""
        own, spectra = slice(channel, channel + 1), spectrum.of_channel(self.spectra, channel)
        return replace(self, to_channels=self.to_channels[own, own], spectra=spectra)

    def in_sigmas(self, planes: Planes, sigma: float) -> Planes:
        return np.einsum("ij,jhw->ihw", (self.to_channels / sigma).astype(np.float32), planes)

    def __call__(self, noisy: Planes, estimate: Planes, sigma: float) -> Planes:
        """Improve `estimate` in place, as a large picture has no room for another copy."""
        back = (np.linalg.inv(self.to_channels) * sigma).astype(np.float32)
        rows, columns = map(_spans, noisy.shape[1:])
        told = self.conditions[None]

        def change_of(tile: Area) -> tuple[Area, Planes]:
            [seen] = tile.windows_seen()
            y, x = (_padded(self.in_sigmas(p[:, *seen], sigma)) for p in (noisy, estimate))
            shown = views(y, x, self.spectra).reshape(1, -1, *y.shape[1:])
            correction = _session(self.network).run(None, {"views": shown, "conditions": told})[0]
            return tile, np.einsum("ij,jhw->ihw", back, correction[0, :, *tile.inner])

        # A change waits until all tiles that see its pixels are done.
        waiting: deque[tuple[Area, Planes]] = deque()
        for done in ordered_map(change_of, starmap(Area, product(rows, columns)), is_progress=True):
            waiting.append(done)
            if len(waiting) > len(columns) + 1:
                tile, change = waiting.popleft()
                estimate[:, *tile.window] += change
        for tile, change in waiting:
            estimate[:, *tile.window] += change
        return estimate


def _spans(length: int) -> list[Span]:
    """Tiles lie on the network's own grid, so that neighbours agree where they meet."""
    return spans_between(range(_TILE, length - _TILE // 2, _TILE), length, _MARGIN)


def _padded(planes: Planes) -> Planes:
    missing = [(0, -length % _MULTIPLE) for length in planes.shape[1:]]
    return np.pad(planes, [(0, 0), *missing], "symmetric") if np.any(missing) else planes
