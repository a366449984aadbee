"""The learned step: x + g(y - x, x), where g is a small network that training/step fits."""

import functools
from dataclasses import dataclass, replace
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sosboost.boosting.step_inputs import conditions, views
from sosboost.compute.threads import ordered_map
from sosboost.denoisers.contract import Planes

_MULTIPLE = 8  # The network halves its input three times.
_TILE = 448  # Its margins then add a fifth to the work.
_MARGIN = 24  # With this, a seam stays under an eighth of the noise, as a test checks.


def network_file(channels: int) -> Path:
    return Path(__file__).with_name("networks") / ("gray.onnx" if channels == 1 else "colour.onnx")


@functools.cache
def _session(channels: int) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    # Tiles are threaded here, so that no result depends on the thread count.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.enable_mem_pattern = False
    options.log_severity_level = 3
    model = network_file(channels).read_bytes()
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


@dataclass(frozen=True)
class LearnedStep:
    """`to_channels` takes planes to opponent channels that all have the planes' sigma.

    `spectra` are those of the noise there. The last three fields are as for `conditions`.
    """

    to_channels: NDArray[np.float64]
    spectra: NDArray[np.float64] | None
    after_bm3d: bool
    counts_photons: bool
    frames: int = 1

    @property
    def conditions(self) -> NDArray[np.float32]:
        return conditions(self.spectra, self.after_bm3d, self.counts_photons, self.frames)

    def of_channel(self, channel: int) -> "LearnedStep":
        """The step for one of several channels that are denoised apart."""
        own = slice(channel, channel + 1)
        spectra = None if self.spectra is None else self.spectra[own]
        return replace(self, to_channels=self.to_channels[own, own], spectra=spectra)

    def in_sigmas(self, planes: Planes, sigma: float) -> Planes:
        return np.einsum("ij,jhw->ihw", (self.to_channels / sigma).astype(np.float32), planes)

    def __call__(self, noisy: Planes, estimate: Planes, sigma: float) -> Planes:
        back = (np.linalg.inv(self.to_channels) * sigma).astype(np.float32)
        improved, told = np.empty_like(estimate), self.conditions[None]

        def improve(tile: tuple[slice, ...]) -> None:
            seen = [slice(max(own.start - _MARGIN, 0), own.stop + _MARGIN) for own in tile]
            y, x = (_padded(self.in_sigmas(p[:, *seen], sigma)) for p in (noisy, estimate))
            shown = views(y, x, self.spectra).swapaxes(0, 1).reshape(1, -1, *y.shape[1:])
            correction = _session(len(y)).run(None, {"views": shown, "conditions": told})[0][0]
            inner = (
                slice(o.start - s.start, o.stop - s.start) for o, s in zip(tile, seen, strict=True)
            )
            change = np.einsum("ij,jhw->ihw", back, correction[:, *inner])
            improved[:, *tile] = estimate[:, *tile] + change

        for _ in ordered_map(improve, product(*map(_spans, noisy.shape[1:]))):
            pass
        return improved


def _spans(length: int) -> list[slice]:
    """Even tiles on the network's own grid, so that neighbours agree where they meet."""
    count = max(round(length / _TILE), 1)
    starts = [index * length // count // _MULTIPLE * _MULTIPLE for index in range(count)]
    return [slice(*ends) for ends in pairwise([*starts, length])]


def _padded(planes: Planes) -> Planes:
    return np.pad(planes, [(0, 0), *((0, -n % _MULTIPLE) for n in planes.shape[1:])], "symmetric")
