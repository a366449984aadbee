"""Examples for the learned step: a noisy scene, a first estimate, and that estimate's error."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from sosboost import denoisers
from sosboost.blocks.plan import MOST_NEIGHBOURS
from sosboost.boosting.method import LEARNED, Method
from sosboost.boosting.step_inputs import conditions, on_dct_grid, views
from sosboost.compute.spectrum import FREQUENCIES, patch_variances
from sosboost.denoisers.contract import ImageContext
from sosboost.noise.basis import opponent_basis
from sosboost.noise.model import NoiseModel
from sosboost.restore.scenes import Run, scenes_in
from sosboost.restore.survey import Survey, survey
from sosboost.restore.transforms import EqualiseByPlace
from sosboost.restore.whitening import WhitenedFrame, Whitening
from training import cameras, films, marks, scenes
from training.cases import Case, draw_case
from training.draws import Random, log_uniform, pick
from training.raw_files import raw_file

SIDE = 160
_DENOISERS = {"bm3d": 68, "fast": 10, "nlm": 5, "tv": 4, "epll": 4, "opencv": 4, "wavelet": 2}
_DENOISERS |= {"blur": 2, "ksvd": 0.5}
_MARKED_SHARE = 0.4
_LEAST_ERROR = 0.04  # In sigmas squared; plain scenes would otherwise outweigh all others.

Scenes = Callable[[list[Path], Random], tuple[NDArray, float]]


class Example(NamedTuple):
    planes: NDArray
    """(C, VIEWS + 1, SIDE, SIDE): the network's views, then the correction it should find."""
    conditions: NDArray
    weights: NDArray
    """Of each channel's squared error, so that the loss follows the gain in decibels."""


def example_from(
    clean: NDArray, noisy: NDArray, first: NDArray, spectra: NDArray | None, told: NDArray,
    levels: NDArray,
) -> Example:  # fmt: skip
    """Planes are in units of their noise, whose size in each channel was `levels`."""
    error = clean - first
    weights = levels**2 / np.mean(levels**2)
    weights /= np.mean(weights * error.var(axis=(1, 2))) + _LEAST_ERROR
    planes = np.concatenate([views(noisy, first, spectra), error[:, None]], axis=1)
    return Example(planes, told, weights)


def _scene(photos: list[Path], random: Random) -> tuple[NDArray, float]:
    """A clean scene and the sigma to add."""
    sigma = log_uniform(random, *pick(random, {(2, 10): 12, (8, 60): 75, (50, 100): 13}))
    drawn = pick(
        random, {None: 88, scenes.stars: 3, scenes.cells: 3, scenes.text: 2, scenes.shapes: 4}
    )
    if drawn:
        sigma *= log_uniform(random, 0.02, 0.5) if drawn is scenes.stars else 1
        return drawn(SIDE, random), sigma
    # Of two crops the busier teaches more, but plain ones must stay familiar.
    crops = [
        scenes.photo(photos, SIDE, random, (0.6, 1.7)) for _ in range(random.choice([1, 2, 3]))
    ]
    scene = max(crops, key=lambda crop: np.abs(np.diff(crop[::4, ::4, 1])).mean())
    if random.random() < 0.05:
        scene = (
            scene
            + scenes.ridges(SIDE, random) * (scenes.smooth_field(SIDE, random) > 0.5)[..., None]
        )
    return scene, sigma


def unusual_scene(photos: list[Path], random: Random) -> tuple[NDArray, float]:
    """What photos seldom show, and the step must not harm: mosaics, fine patterns and spots."""
    subject = pick(random, {"mosaic": 3, "pattern": 3, "ridges": 2, "stars": 2})
    sigma = log_uniform(random, 2, 50)
    if subject == "stars":
        sky = scenes.stars(SIDE, random)
        return sky, sigma * min(log_uniform(random, 0.3, 5) * sky.std() / 25, 1)
    if subject == "pattern":
        return scenes.pattern(SIDE, random), sigma
    photo = scenes.photo(photos, SIDE, random, (0.4, 2))
    if subject == "ridges":
        return 0.7 * photo + scenes.ridges(SIDE, random), sigma
    mosaic = cameras.mosaic(photo, random)[0]
    return mosaic * np.full(3, 255 / mosaic.max()), sigma / 2


def _spectrum(width: float, random: Random) -> NDArray:
    """White noise plus blurred noise, whose patch coefficients have a mean variance of one."""
    down, across = (FREQUENCIES * width * random.uniform(0.7, 1.3) for _ in range(2))
    power = np.exp(-(np.hypot.outer(down, across) ** random.uniform(1.2, 2)))
    power += log_uniform(random, 0.002, 0.3)
    return power / patch_variances(power[None]).mean()


def _opencv_nlm(planes: NDArray, sigma: float, random: Random) -> NDArray:
    pixels = np.clip(np.rint(planes), 0, 255).astype(np.uint8).transpose(1, 2, 0)
    strength = sigma * random.uniform(0.7, 1.2)
    result = cv2.fastNlMeansDenoising(np.ascontiguousarray(pixels), None, strength, 7, 21)
    return result.reshape(pixels.shape).transpose(2, 0, 1)


def _first_estimate(
    name: str, noisy: NDArray, sigma: float, spectra: NDArray | None, random: Random
) -> NDArray:
    if name == "blur":
        return ndimage.gaussian_filter(noisy, random.uniform(0.5, 1.6), axes=(1, 2))
    basis = opponent_basis(np.ones(len(noisy)))
    rgb = np.tensordot(basis.T, noisy, 1).astype(np.float32)
    if name == "opencv":
        return np.tensordot(basis, _opencv_nlm(rgb, sigma, random), 1)
    name, preset = ("bm3d", name) if name == "fast" else (name, "default")
    denoiser = denoisers.create(name, ImageContext(sigma, len(noisy), preset, 0, spectra), {})
    if denoiser.outside:
        return np.tensordot(basis, denoiser(rgb, sigma), 1)
    return denoiser(noisy.astype(np.float32), sigma)


def known_noise(
    photos: list[Path], channels: int, random: Random, correlated: float, draw: Scenes = _scene
) -> Iterator[Example]:
    """Gaussian noise of a known sigma and spectrum. The share `correlated` is not white."""
    scene, sigma = draw(photos, random)
    mixing = opponent_basis(np.ones(3)) if channels == 3 else scenes.LUMA[None]
    clean = np.tensordot(mixing, scene, (1, 2))
    noise, spectra, levels = random.normal(size=clean.shape), None, np.ones(channels)
    name = pick(random, _DENOISERS)
    if random.random() < correlated:
        width, chroma = random.uniform(0.3, 1.5), random.uniform(1, 2.5)
        spectra = np.array([_spectrum(width * w, random) for w in (1, chroma, chroma)[:channels]])
        shaped = fft.dctn(noise, axes=(1, 2)) * np.sqrt(on_dct_grid(spectra, noise.shape))
        noise, sigma = fft.idctn(shaped, axes=(1, 2)), sigma / 2
        levels[1:] = log_uniform(random, 0.3, 1.5)
        clean /= levels[:, None, None]
        name = "bm3d" if name == "opencv" else name
    noisy = clean + sigma * noise
    first = _first_estimate(name, noisy, sigma, spectra, random)
    told = conditions(spectra, name in ("bm3d", "fast"), counts_photons=False)
    yield example_from(clean / sigma, noisy / sigma, first / sigma, spectra, told, levels)


def estimated_noise(photos: list[Path], channels: int, random: Random) -> Iterator[Example]:
    """A simulated camera or microscope, through the blind estimate with all its errors."""
    name = pick(random, {"bm3d": 82, "fast": 12, "epll": 2, "tv": 2, "wavelet": 1, "nlm": 1})
    method = Method(preset=name) if name == "fast" else Method(name)
    return _blind(draw_case(photos, SIDE, random, channels), method, random)


def photo_noise(
    photos: list[Path], channels: int, random: Random, subject: str = "any"
) -> Iterator[Example]:
    """The same for the network for photos, which meets correlated noise after one or both stages.

    On even, made "things" BM3D leaves only ripples, and the network must learn that.
    """
    method = Method(preset=pick(random, {"default": 3, "fast": 1}), scheme=LEARNED)
    side = 2 * SIDE  # One estimate serves four examples.
    if subject == "things":
        case = Case(*cameras.camera(scenes.things(side, random), random), ())
    elif subject == "raw":
        case = Case(*raw_file(scenes.varied_photo(photos, side, random) * np.ones(3), random), ())
    else:
        case = draw_case(photos, side, random, channels)
    if random.random() < _MARKED_SHARE:
        case = Case(*marks.with_coloured_marks(case[:2], random), case.labels)
    return _blind(case, method, random)


def clean_photo(photos: list[Path], channels: int, random: Random) -> Iterator[Example]:
    """A photo in which the estimate finds noise though none was added. It should come back."""
    scene = scenes.photo(photos, SIDE, random, (0.8, 1.5))
    scene = scene if channels == 3 else scene @ scenes.LUMA[:, None]
    pixels = np.rint(scene).clip(0, 255)
    return _blind(Case(pixels, pixels.astype(np.uint8), ("clean",)), Method(), random)


def _blind(case: Case, method: Method, random: Random) -> Iterator[Example]:
    reference, noisy, labels, _ = case
    found, pixels = survey(noisy[None], None, method, None)
    noise = found.noise
    usable = not (found.table or noise.separate_channels or "mosaic" in labels)
    usable &= noise.spectra is not None or not method.has_step_after_bm3d
    if usable and all(curve.sigma for curve in noise.curves):
        misread = replace(found, noise=_misread(noise, random))
        yield from _through_the_core(reference[None], pixels, misread, method)


def _misread(noise: NoiseModel, random: Random) -> NoiseModel:
    """Real correlated noise is read less surely than simulated noise, and more often too low."""
    if noise.spectra is None:
        return noise
    coarse = np.exp(-np.square(np.hypot.outer(FREQUENCIES, FREQUENCIES) / 0.9))
    errors = random.normal(-0.2, 0.35) + random.normal(0, 0.15, (len(noise.spectra), 1, 1))
    spectra = noise.spectra * np.exp(random.normal(-0.05, 0.2) + errors * coarse)
    factor = float(np.sqrt(spectra.mean()))
    return replace(noise.scaled(factor), spectra=spectra / factor**2)


def stack_noise(photos: list[Path], channels: int, random: Random) -> Iterator[Example]:
    """Some frames of a film or a volume that were denoised together."""
    clean = pick(random, {films.film: 3, films.volume: 2 * (channels == 1)})(photos, SIDE, random)
    clean = clean if channels == 3 else clean @ scenes.LUMA[:, None]
    sigma: float | None = log_uniform(random, 6, 45)
    noisy, method = random.normal(clean, sigma), Method()
    if random.random() < 0.35:
        gain = sigma**2 / 80
        noisy, sigma = random.normal(gain * random.poisson((clean + 3) / gain) - 3, gain), None
    found, _ = survey(noisy, sigma, method, None)
    if found.noise.sigma and not (found.table or found.noise.separate_channels):
        made = list(_through_the_core(clean, noisy, found, method))
        yield from made[:: max(len(made) // 4, 1)]


def microscope_stack(photos: list[Path], channels: int, random: Random) -> Iterator[Example]:
    """A movie of cells under few photons, with the noise that its frames measure."""
    clean, noisy = films.scanned(films.tissue(photos, SIDE, random), random)
    found, _ = survey(noisy, None, Method(), None)
    if found.noise.sigma:
        made = list(_through_the_core(clean, noisy, found, Method()))
        yield from made[:: max(len(made) // 5, 1)]


def _through_the_core(
    reference: NDArray, noisy: NDArray, found: Survey, method: Method
) -> Iterator[Example]:
    """Whiten and denoise frames (count, H, W, C) as the core does."""
    levels = found.noise.effective_levels(0)
    for noisy_planes, scene in scenes_in(Run.of(noisy, found, MOST_NEIGHBOURS), method):
        whitening = scene.whitening
        step = replace(whitening.learned_step, frames=len(scene.frames))
        y, x = map(scene.own_frames, (noisy_planes, scene.denoiser(noisy_planes, scene.sigma)))
        for at in scene.own:
            if step.is_for_photos:
                scene.whitened[at].put_back_coarse_noise(y[at])
            clean = _expected_planes(whitening, scene.whitened[at], reference[at])
            whole = np.array([step.in_sigmas(p, whitening.sigma) for p in (clean, y[at], x[at])])
            for top, left in product(range(0, clean.shape[1], SIDE), repeat=2):
                planes = whole[..., top : top + SIDE, left : left + SIDE]
                yield example_from(*planes, step.spectra, step.conditions, levels)


def _expected_planes(space: Whitening, whitened: WhitenedFrame, reference: NDArray) -> NDArray:
    """The mean of the noisy planes, which stabilising and clipping move off the reference's."""
    frame = whitened.pixels
    noisy, clean = (space.stabiliser.forward(a.transpose(2, 0, 1)) for a in (frame, reference))
    for seen, true in zip(noisy, clean, strict=True):
        edges = np.unique(np.quantile(true, np.linspace(0, 1, 13)[1:-1]))
        bins = np.digitize(true, edges).ravel()
        counts = np.bincount(bins)
        centres, gaps = (np.bincount(bins, v.ravel())[counts > 0] for v in (true, seen - true))
        counts = counts[counts > 0]
        # Gaps within their own uncertainty are left out, or the target would gain noise.
        doubt = 4 * np.var(seen - true) * counts
        true += np.interp(
            true, centres / counts, gaps / counts * gaps**2 / (gaps**2 + doubt + 1e-30)
        )
    planes = np.tensordot(space.mixing, clean - space.black[:, None, None], 1)
    by_place = (
        one.forward(planes) for one in whitened.transforms if isinstance(one, EqualiseByPlace)
    )
    return next(by_place, planes)
