"""K-SVD denoising (Elad and Aharon, 2006)."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sosboost.compute.buffers import Floats
from sosboost.compute.patches import Corners
from sosboost.compute.progress import part
from sosboost.compute.strips import strips
from sosboost.compute.threads import checkpoint
from sosboost.compute.tiles import cropped_like, mirrored_to
from sosboost.denoisers.contract import Denoiser, ImageContext, Planes, configure, setting
from sosboost.denoisers.ksvd.coded import code_plane
from sosboost.denoisers.ksvd.learning import Fetch, improve, overcomplete_dct
from sosboost.denoisers.ksvd.pursuit import Dictionary


@dataclass(frozen=True)
class Settings:
    patch: int = setting(9, 2, 16)
    atoms: int = setting(256, 1, 1024)
    gain: float = setting(1.15, 0)
    fidelity: float = setting(25.5, 0)
    samples: int = setting(40_000, 1, 1_000_000)
    iterations: int = setting(20, 0, 1000)
    later_samples: int = setting(20_000, 1, 1_000_000)
    later_iterations: int = setting(2, 0, 1000)
    exact: bool = False

    def bound(self, sigma: float) -> float:
        """The squared residual at which the coding of a patch stops."""
        return (self.patch * self.gain * sigma) ** 2


HIGH_NOISE = 30.0
_PRESETS = {
    "default": Settings(iterations=26),
    "fast": Settings(samples=15_000, iterations=10, later_iterations=1),
    "paper": Settings(),
}


class KSVD(Denoiser):
    """Write every patch as a few atoms of a dictionary learnt on the image, then average.

    Coding stops once the residual is `gain` sigmas a pixel; a larger gain smooths more. The noisy
    image joins the average with weight mu = `fidelity` / sigma. Each channel has one dictionary.
    The first call trains it for `iterations`; each later call carries it on for `later_iterations`.
    """

    spectrum_weighting = 0.25

    def __init__(self, context: ImageContext, params: Mapping[str, Any]) -> None:
        defaults = _PRESETS[context.preset]
        if context.preset == "paper" and context.sigma > HIGH_NOISE:
            # Few patches exceed the bound here, and over 30 steps a small sample teaches noise.
            defaults = replace(defaults, later_samples=65_000)
        self.settings: Settings = configure("ksvd", defaults, params)
        self.mu = self.settings.fidelity / context.sigma
        self.lambda_min = self.mu / (self.mu + self.settings.patch**2)
        self.dictionaries: dict[int, Dictionary] = {}
        self._random = np.random.default_rng(context.seed)

    def __call__(self, planes: Planes, sigma: float) -> Planes:
        noisy = self.padded(planes)
        averaged = np.empty_like(noisy)
        for channel, plane in enumerate(noisy):
            with part(1 / len(noisy)):
                code_plane(self, channel, plane, sigma, averaged[channel])
        return cropped_like(planes, self.with_fidelity(averaged, noisy))

    def padded(self, planes: Planes) -> Planes:
        return mirrored_to(self.settings.patch, planes)

    def with_fidelity(self, averaged: Planes, noisy: Planes) -> Planes:
        """Turn `averaged` into (n averaged + mu noisy) / (n + mu), for n patches over a pixel."""
        side = np.ones(self.settings.patch, np.float32)
        down, across = (
            np.convolve(np.ones(n - len(side) + 1, "f4"), side) for n in noisy.shape[1:]
        )
        for rows in strips(*noisy.shape[1:]):
            share = self.mu / (self.mu + np.outer(down[rows], across))
            averaged[:, rows] += share * (noisy[:, rows] - averaged[:, rows])
        return averaged

    def _sample_corners(self, shape: tuple[int, ...], most: int) -> Corners:
        """A fresh random sample of patch corners, in memory order."""
        rows, columns = (length - self.settings.patch + 1 for length in shape)
        firsts, lengths = _equal_runs(rows * columns, min(most, rows * columns))
        # One corner from each run: no repeats, and no sort.
        chosen = firsts + (self._random.random(len(firsts)) * lengths).astype(np.int64)
        return chosen + chosen // columns * (shape[1] - columns)

    def train(self, channel: int, sigma: float, shape: tuple[int, ...], fetch: Fetch) -> Dictionary:
        """Carry on a channel's dictionary, on the zero-mean patches that `fetch` gives."""
        s = self.settings
        if channel in self.dictionaries:
            dictionary, iterations = self.dictionaries[channel], s.later_iterations
            samples = s.later_samples
        else:
            dictionary, iterations = overcomplete_dct(s.patch, s.atoms, s.exact), s.iterations
            samples = s.samples
        for _ in range(iterations):
            checkpoint()
            dictionary = improve(
                dictionary, self._sample_corners(shape, samples), fetch, s.bound(sigma)
            )
        self.dictionaries[channel] = dictionary
        return dictionary


@functools.lru_cache(maxsize=2)
def _equal_runs(total: int, count: int) -> tuple[Corners, Floats]:
    edges = np.arange(count + 1) * total // count
    return edges[:-1], np.diff(edges).astype(float)
