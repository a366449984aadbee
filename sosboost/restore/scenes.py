"""Whiten a run of frames, and group them into scenes: the frames that are denoised together."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost import denoisers
from sosboost.boosting.learned import SHORT_BM3D
from sosboost.boosting.method import SHARE_DISAGREEMENT, Method
from sosboost.boosting.recipe import Recipe
from sosboost.boosting.trial import recipe_for
from sosboost.compute import spectrum
from sosboost.compute.progress import part
from sosboost.compute.spans import Area
from sosboost.compute.threads import checkpoint, ordered_map
from sosboost.denoisers.contract import Denoiser, ImageContext, Planes
from sosboost.notes import Kind, Note
from sosboost.restore.results import Facts, Iterate, Receiver, Restored
from sosboost.restore.survey import Survey
from sosboost.restore.whitening import WhitenedFrame, Whitening, whitening_for

if TYPE_CHECKING:  # A single picture must not wait for these kernels.
    from sosboost.denoisers.bm4d.likeness import Link


class Run(NamedTuple):
    """Frames that share one survey. `pixels` (frames, H, W, C) are what `area` sees of them."""

    pixels: NDArray
    survey: Survey
    own: range
    """The positions of the frames that are wanted. The others are their context."""
    indices: range
    """The number of each frame in its stack."""
    area: Area
    neighbours: int = 0
    """How many frames on each side a frame may draw on."""

    @classmethod
    def of(cls, pixels: NDArray, survey: Survey, neighbours: int = 0) -> "Run":
        """All of some whole frames."""
        frames = range(len(pixels))
        return cls(pixels, survey, frames, frames, Area.whole(*pixels.shape[1:3]), neighbours)

    def alone(self, at: int, survey: Survey) -> "Run":
        return self._replace(survey=survey, own=range(at, at + 1), neighbours=0)

    def facts(
        self, recipe: Recipe, steps: int = 0, neighbours: int = 0, repeated: float | None = None
    ) -> Facts:
        survey = self.survey
        notes = [*survey.notes, *recipe.notes]
        if survey.finds_no_noise:
            notes.append(Note(Kind.NO_NOISE))
        noise = survey.plane_noise or survey.noise
        return Facts(noise.as_record(), recipe, steps, neighbours, 0, tuple(notes), repeated)

    def deliver(self, at: int, image: NDArray, facts: Facts, receiver: Receiver) -> None:
        checkpoint()
        stored = self.survey.as_stored(image)
        receiver.on_frame(Restored(self.indices[at], self.area, stored, facts))

    def deliver_unchanged(self, method: Method, receiver: Receiver) -> None:
        facts = self.facts(Recipe(method.chosen_scheme))
        for at in self.own:
            self.deliver(at, self.pixels[at], facts, receiver)


@dataclass(frozen=True)
class Scene:
    """The `frames` of a run that one denoiser takes at once, as planes (frames * C, H, W)."""

    run: Run
    frames: range
    own: Sequence[int]
    whitening: Whitening
    whitened: Mapping[int, WhitenedFrame]
    """The way back for each frame, by its position in the run."""
    denoiser: Denoiser
    recipe: Recipe
    links: Sequence["Link"] = ()
    """From each frame to the next."""
    repeated: float | None = None
    """What the check has found: how far what was removed repeats from frame to frame."""

    @property
    def sigma(self) -> float:
        return self.whitening.sigma

    def own_frames(self, planes: Planes) -> dict[int, Planes]:
        """Each wanted frame's part of `planes`, by the frame's position in the run."""
        parts = planes.reshape(len(self.frames), -1, *planes.shape[1:])
        return {at: parts[at - self.frames.start] for at in self.own}

    def learned_step(self, noisy: Planes, plain: Planes, sigma: float) -> Planes:
        step = replace(self.whitening.learned_step, frames=len(self.frames))
        parts = [(slice(None), step)]
        if self.whitening.noise.separate_channels:
            parts = [(slice(c, c + 1), step.of_channel(c)) for c in range(3)]
        y, x = self.own_frames(noisy), self.own_frames(plain)

        def improve(at: int) -> None:
            if step.is_for_photos:
                self.whitened[at].put_back_coarse_noise(y[at])
            for channels, own_step in parts:
                with part(1 / len(parts)):
                    own_step(y[at][channels], x[at][channels], sigma)

        for _ in ordered_map(improve, self.own, is_progress=True):
            pass
        return plain

    def report(self, estimate: Planes, step: int, receiver: Receiver) -> None:
        """Offer the receiver each wanted frame of the estimate after `step`."""
        if not receiver.on_step:
            return
        for at, planes in self.own_frames(estimate).items():
            image = partial(self._stored_copy, at, planes)
            run, total = self.run, self.recipe.steps
            receiver.on_step(Iterate(run.indices[at], run.area, step, total, image))

    def _stored_copy(self, at: int, planes: Planes) -> NDArray:
        """The way back works in place, and the scheme still needs this estimate."""
        return self.run.survey.as_stored(self.whitened[at].inverse(np.array(planes)))

    def deliver(self, estimate: Planes, steps: int, receiver: Receiver) -> None:
        """Undo the whitening of the last `estimate`, which is overwritten, and hand it on."""
        neighbours = self.run.neighbours if len(self.frames) > 1 else 0
        facts, planes = (
            self.run.facts(self.recipe, steps, neighbours, self.repeated),
            self.own_frames(estimate),
        )
        facts = facts._replace(is_shortened=self.whitening.shortens_bm3d)
        images = ordered_map(lambda at: self.whitened[at].inverse(planes[at]), self.own)
        for at, image in zip(self.own, images, strict=True):
            self.run.deliver(at, image, facts, receiver)


class _EachChannel(Denoiser):
    """Three unrelated channels, each with a denoiser of its own, which finds its own patches."""

    def __init__(self, context: ImageContext, create: Callable[[ImageContext], Denoiser]) -> None:
        spectra = (spectrum.of_channel(context.spectra, channel) for channel in range(3))
        self._denoisers = [create(replace(context, channels=1, spectra=one)) for one in spectra]
        self.lambda_min = self._denoisers[0].lambda_min

    def __call__(self, planes: Planes, sigma: float) -> Planes:
        estimate = np.empty_like(planes)
        for channel, denoiser in enumerate(self._denoisers):
            with part(1 / 3):
                estimate[channel::3] = denoiser(np.ascontiguousarray(planes[channel::3]), sigma)
        return estimate


def scenes_in(run: Run, method: Method) -> Iterator[tuple[Planes, Scene]]:
    """The whitened planes of each scene that has a wanted frame, and that scene."""
    if not run.neighbours or len(run.pixels) == 1:
        yield from _each_alone(run, run.own, method)
        return

    from sosboost.denoisers.bm4d import BM4D

    whitening = whitening_for(run.survey.noise, method, run.survey.contrast, with_neighbours=True)
    whitened = list(map(whitening.of_frame, run.pixels))
    planes = planes_of(whitened)
    links = links_between(planes, whitening)
    cuts = [at for at, link in enumerate(links, 1) if not (method.neighbours or link.helps)]
    for start, stop in pairwise([0, *cuts, len(planes)]):
        frames, own = range(start, stop), range(max(start, run.own.start), min(stop, run.own.stop))
        if len(frames) == 1:
            yield from _each_alone(run, own, method)
        elif own:
            own_links = links[start : stop - 1]
            create = partial(BM4D, params=method.params, links=own_links, neighbours=run.neighbours)
            denoiser, recipe = _settled(run, whitening, method, create)
            scene = Scene(
                run, frames, own, whitening, dict(enumerate(whitened)), denoiser, recipe, own_links
            )
            yield planes[start:stop].reshape(-1, *planes.shape[2:]), scene


def _each_alone(run: Run, own: range, method: Method) -> Iterator[tuple[Planes, Scene]]:
    whitening = whitening_for(run.survey.noise, method, run.survey.contrast)
    shorter = SHORT_BM3D if whitening.shortens_bm3d else {}
    create = partial(denoisers.create, method.denoiser, params={**shorter, **method.params})
    for at in own:
        frame, (denoiser, recipe) = (
            whitening.of_frame(run.pixels[at]),
            _settled(run, whitening, method, create),
        )
        frames = range(at, at + 1)
        yield frame.forward(), Scene(run, frames, frames, whitening, {at: frame}, denoiser, recipe)


def _settled(
    run: Run, whitening: Whitening, method: Method, create: Callable[[ImageContext], Denoiser]
) -> tuple[Denoiser, Recipe]:
    nominal_sigma, own_sigma = whitening.preset_sigmas
    sigma = nominal_sigma if method.preset == "paper" else own_sigma
    channels = len(whitening.mixing)
    context = ImageContext(sigma, channels, method.preset, method.seed, whitening.spectra)
    # An outside denoiser expects RGB, and sharing the disagreement goes channel by channel anyway.
    takes_all = denoisers.class_of(method.denoiser).outside or method.scheme == SHARE_DISAGREEMENT
    is_split = whitening.noise.separate_channels and not takes_all
    denoiser = _EachChannel(context, create) if is_split else create(context)
    sigmas, nominal = whitening.preset_sigmas, run.survey.contrast.nominal
    return denoiser, recipe_for(method, denoiser, whitening.sigma, sigmas, channels, nominal)


def planes_of(frames: Sequence[WhitenedFrame]) -> NDArray[np.float32]:
    """The whitened planes of all frames in one array (frames, C, H, W)."""
    height, width, channels = frames[0].pixels.shape
    planes = np.empty((len(frames), channels, height, width), np.float32)
    for at, one in enumerate(ordered_map(WhitenedFrame.forward, frames)):
        planes[at] = one
    return planes


def links_between(planes: NDArray, whitening: Whitening) -> list["Link"]:
    """The motion and the likeness from each whitened frame to the next."""
    from sosboost.denoisers.bm4d.likeness import link

    spectrum = None if whitening.spectra is None else whitening.spectra[0]
    pairs = pairwise(planes[:, 0])
    return list(ordered_map(lambda pair: link(*pair, whitening.sigma, spectrum), pairs))
