"""From a noise model to the transforms that whiten it, and to what the denoiser is then told.

After the transforms, the noise has the same level at every brightness, at every place and in every
channel, and black to white spans 255.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost import denoisers
from sosboost.boosting.learned import LearnedStep
from sosboost.boosting.method import Method
from sosboost.compute.scale import Scale, content_of, local_means, nominal_scale
from sosboost.denoisers.contract import WHITE
from sosboost.noise.model import NoiseModel
from sosboost.noise.stabilise import Stabiliser
from sosboost.restore.coarse_noise import RemoveCoarseNoise, coarse_channels, remaining_spectra
from sosboost.restore.corrections import correct
from sosboost.restore.transforms import (
    Decorrelate,
    EqualiseByPlace,
    FillHoles,
    Stabilise,
    Transform,
)

CONTENT_SHARE = 0.88
"""How much of black to white the content of a typical photo spans."""

HIGHEST_SIGMA = 110.0
"""On a 0-255 scale. The denoisers' published settings end at about 100."""

# In spans. Pixels this far from the picture are markers, not brightness, and stay as they are.
_FARTHEST = 1e6


class Contrast(NamedTuple):
    """Black and white of a stack: as its picture has them, and as its type or its user says."""

    content: Scale
    nominal: Scale

    @classmethod
    def of(cls, stack: NDArray, data_range: float | None) -> "Contrast":
        content = content_of(local_means(stack))
        return cls(content, nominal_scale(stack, data_range, content))


@dataclass(frozen=True)
class WhitenedFrame:
    """The way from one frame's `pixels` (H, W, C) to the planes that a denoiser gets, and back."""

    pixels: NDArray
    transforms: Sequence[Transform]
    noise: NoiseModel
    method: Method

    def forward(self) -> NDArray:
        planes = self.pixels.transpose(2, 0, 1)
        for transform in self.transforms:
            planes = transform.forward(planes)
        return planes

    def put_back_coarse_noise(self, planes: NDArray) -> None:
        for transform in self.transforms:
            if isinstance(transform, RemoveCoarseNoise):
                transform.put_back(planes)

    def inverse(self, planes: NDArray) -> NDArray:
        """From denoised planes, which are overwritten, to a frame in the input's units."""
        for transform in reversed(self.transforms):
            planes = transform.inverse(planes)
        correct(planes, self.pixels, self.noise, self.method)
        return planes.transpose(1, 2, 0)


@dataclass(frozen=True)
class Whitening:
    """planes = mixing @ (stabilised pixels - black). Their noise has `sigma` and `spectra`."""

    noise: NoiseModel
    stabiliser: Stabiliser
    black: NDArray[np.float64]
    mixing: NDArray[np.float64]
    farthest: float
    sigma: float
    spectra: NDArray[np.float64] | None
    preset_sigmas: tuple[float, float]
    """The sigmas that key presets, on a 0-255 scale: by the nominal contrast, and the content's."""
    to_opponent: NDArray[np.float64]
    """From planes to the noise model's opponent channels, where its sigma is `sigma`."""
    learned_step: LearnedStep
    method: Method
    removes_coarse_noise: bool

    @property
    def shortens_bm3d(self) -> bool:
        """Whether the learned step takes the place of BM3D's second stage, which costs detail."""
        is_hurried = self.method.preset == "fast" and "wiener" not in self.method.params
        return is_hurried and self.learned_step.is_for_photos

    def of_frame(self, frame: NDArray) -> WhitenedFrame:
        noise, gain = self.noise, float(np.abs(self.mixing).max())
        stabilise = Stabilise(frame, self.stabiliser, self.black, gain, self.farthest)
        transforms = [stabilise, FillHoles()]
        if len(self.mixing) > 1:
            transforms.append(Decorrelate(self.mixing / gain))
        if noise.by_place:
            transforms.append(EqualiseByPlace(noise.by_place))
        if self.removes_coarse_noise and noise.spectra is not None:
            transforms.append(RemoveCoarseNoise(noise.spectra, self.to_opponent, self.sigma))
        return WhitenedFrame(frame, transforms, noise, self.method)


def whitening_for(
    noise: NoiseModel, method: Method, contrast: Contrast, with_neighbours: bool = False
) -> Whitening:
    """Frames `with_neighbours` keep their coarse noise. In one frame, faint cells pass for it."""
    denoiser, left = denoisers.class_of(method.denoiser), noise
    if noise.spectra is not None and coarse_channels(noise.spectra).any() and not with_neighbours:
        left = replace(noise, spectra=remaining_spectra(noise.spectra))
    levels = left.effective_levels(denoiser.spectrum_weighting)
    if denoiser.outside:
        level, mixing = float(np.sqrt(np.mean(levels**2))), np.eye(len(levels))
    else:
        level, mixing = float(levels[0]), noise.basis * (levels[0] / levels)[:, None]
    spectra = None
    if denoiser.uses_spectrum and left.spectra is not None:
        spectra = left.spectra / levels[:, None, None] ** 2

    sigma, stabiliser = level * noise.sigma, noise.stabiliser()
    own_black, own_span = _stabilised(contrast.content, stabiliser)
    own_span = max(own_span / CONTENT_SHARE, sigma * WHITE / HIGHEST_SIGMA)
    if callable(method.denoiser):
        black, span = np.zeros(len(levels)), WHITE
    elif denoiser.outside or method.preset == "paper":
        black, span = _stabilised(contrast.nominal, stabiliser)
    else:
        black, span = own_black, own_span
    to_opponent = noise.basis @ np.linalg.inv(mixing) * level
    return Whitening(
        noise=noise,
        stabiliser=stabiliser,
        black=black,
        mixing=mixing * WHITE / span,
        farthest=_FARTHEST * max(span, own_span, float(np.abs(own_black - black).max())),
        sigma=sigma * noise.tail_margin(denoiser.uses_spectrum) * WHITE / span,
        spectra=spectra,
        preset_sigmas=(sigma * WHITE / contrast.nominal.span, sigma * WHITE / own_span),
        to_opponent=to_opponent,
        learned_step=_learned_step(noise, left, to_opponent, method, with_neighbours),
        method=method,
        removes_coarse_noise=left is not noise,
    )


def _learned_step(
    noise: NoiseModel, left: NoiseModel, to_opponent: NDArray, method: Method, with_neighbours: bool
) -> LearnedStep:
    """`left` is the `noise` that the denoiser gets. The network for photos is shown all of it."""
    is_colour = len(noise.curves) == 3 and not noise.separate_channels
    is_photo = is_colour and noise.spectra is not None and not with_neighbours
    is_for_photos = is_photo and method.has_step_after_bm3d
    shown, levels = noise if is_for_photos else left, left.effective_levels(0)[:, None]
    spectra = None if shown.spectra is None else shown.spectra / levels[..., None] ** 2
    after_bm3d = method.denoiser in ("bm3d", "bm3d-ref")
    return LearnedStep(
        to_opponent / levels, spectra, after_bm3d, noise.counts_photons, is_for_photos
    )


def _stabilised(scale: Scale, stabiliser: Stabiliser) -> tuple[NDArray, float]:
    """Each channel's black after stabilising, and the widest span among them."""
    ends = np.tile([scale.black, scale.black + scale.span], (len(stabiliser.curves), 1))
    black, white = stabiliser.forward(ends).T
    return black, float((white - black).max())
