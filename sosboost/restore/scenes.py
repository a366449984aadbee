"""Group whitened frames into scenes: runs of frames that are denoised together."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost import denoisers
from sosboost.boosting.method import SHARE_DISAGREEMENT, Method
from sosboost.compute import spectrum
from sosboost.compute.threads import ordered_map
from sosboost.denoisers.contract import Denoiser, ImageContext, Planes
from sosboost.restore.steps import Step, forward
from sosboost.restore.whitening import Contrast, Whitening

if TYPE_CHECKING:  # A single picture must not wait for these kernels.
    from sosboost.denoisers.bm4d.likeness import Link


class NoisyFrames(NamedTuple):
    """`pixels` are (count, H, W, C). Those at `own` are wanted, and the rest are their context."""

    pixels: NDArray
    own: range
    contrast: Contrast
    neighbours: int = 0
    """How many frames on each side a frame may draw on."""


@dataclass(frozen=True)
class Scene:
    """`planes` (frames * C, H, W) are the whitened `frames`, of which those in `own` are wanted."""

    frames: range
    own: range
    planes: Planes
    denoiser: Denoiser
    whitening: Whitening
    neighbours: int = 0

    def own_frames(self, planes: Planes) -> dict[int, Planes]:
        """Each wanted frame's part of `planes`, by the frame's index."""
        parts = planes.reshape(len(self.frames), -1, *planes.shape[1:])
        return {at: parts[at - self.frames.start] for at in self.own}

    def learned_step(self, noisy: Planes, plain: Planes, sigma: float) -> Planes:
        step = replace(self.whitening.learned_step, frames=len(self.frames))
        parts = [(slice(None), step)]
        if self.whitening.noise.separate_channels:
            parts = [(slice(c, c + 1), step.of_channel(c)) for c in range(3)]
        y, x = self.own_frames(noisy), self.own_frames(plain)

        def improve(at: int) -> None:
            for channels, own_step in parts:
                own_step(y[at][channels], x[at][channels], sigma)

        for _ in ordered_map(improve, self.own):
            pass
        return plain


class _EachChannel(Denoiser):
    """Three unrelated channels, each with a denoiser of its own, which finds its own patches."""

    def __init__(self, context: ImageContext, create: Callable[[ImageContext], Denoiser]) -> None:
        spectra = (spectrum.of_channel(context.spectra, channel) for channel in range(3))
        self._denoisers = [create(replace(context, channels=1, spectra=one)) for one in spectra]
        self.lambda_min = self._denoisers[0].lambda_min

    def __call__(self, planes: Planes, sigma: float) -> Planes:
        estimate = np.empty_like(planes)
        for channel, denoiser in enumerate(self._denoisers):
            estimate[channel::3] = denoiser(np.ascontiguousarray(planes[channel::3]), sigma)
        return estimate


def scenes_in(
    frames: NoisyFrames, steps: Sequence[list[Step]], whitening: Whitening, method: Method
) -> Iterator[Scene]:
    """Whiten each frame by its `steps`, and yield the scenes that have a wanted frame."""
    pixels, own, _, neighbours = frames
    level = whitening.preset_sigmas[0 if method.preset == "paper" else 1]
    context = ImageContext(level, pixels.shape[3], method.preset, method.seed, whitening.spectra)

    # An outside denoiser expects RGB, and sharing the disagreement goes channel by channel anyway.
    whole = denoisers.class_of(method.denoiser).outside or method.scheme == SHARE_DISAGREEMENT

    def built(create: Callable[[ImageContext], Denoiser]) -> Denoiser:
        apart = whitening.noise.separate_channels and not whole
        return _EachChannel(context, create) if apart else create(context)

    def alone(at: int, planes: Planes) -> Scene:
        denoiser = built(partial(denoisers.create, method.denoiser, params=method.params))
        return Scene(range(at, at + 1), range(at, at + 1), planes, denoiser, whitening)

    if not neighbours or len(pixels) == 1:
        yield from (alone(at, forward(steps[at], pixels[at])) for at in own)
        return
    from sosboost.denoisers.bm4d import BM4D

    planes = whitened(pixels, steps)
    links = links_between(planes, whitening)
    cuts = (at for at, link in enumerate(links, 1) if not (method.neighbours or link.helps))
    for start, stop in pairwise([0, *cuts, len(pixels)]):
        wanted = range(max(start, own.start), min(stop, own.stop))
        if wanted and stop - start == 1:
            yield alone(start, planes[start])
        elif wanted:
            joined = planes[start:stop].reshape(-1, *planes.shape[2:])
            own_links = links[start : stop - 1]
            denoiser = built(
                partial(BM4D, params=method.params, links=own_links, neighbours=neighbours)
            )
            yield Scene(range(start, stop), wanted, joined, denoiser, whitening, neighbours)


def whitened(pixels: NDArray, steps: Sequence[list[Step]]) -> NDArray[np.float32]:
    """Frames (count, H, W, C) as planes (count, C, H, W) in one array."""
    count, height, width, channels = pixels.shape
    planes = np.empty((count, channels, height, width), np.float32)
    for at, one in enumerate(ordered_map(lambda at: forward(steps[at], pixels[at]), range(count))):
        planes[at] = one
    return planes


def links_between(planes: NDArray, whitening: Whitening) -> list["Link"]:
    """The motion and the likeness from each whitened frame to the next."""
    from sosboost.denoisers.bm4d.likeness import link

    spectrum = None if whitening.spectra is None else whitening.spectra[0]
    pairs = pairwise(planes[:, 0])
    return list(ordered_map(lambda pair: link(*pair, whitening.sigma, spectrum), pairs))
