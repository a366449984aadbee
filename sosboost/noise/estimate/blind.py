"""Estimate a noise model from the image alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import content_of, infer_range, local_means
from sosboost.compute.spectrum import GRID
from sosboost.noise.estimate.bands import (
    BAND_MEANS,
    RADIUS,
    WIDE_BANDS,
    is_streaked,
    lean,
    spectrum_from,
)
from sosboost.noise.estimate.compression import ringing_noise
from sosboost.noise.estimate.evidence import FAINTEST, Evidence, gather, level_step, value_marks
from sosboost.noise.estimate.levels import Levels, fit_levels
from sosboost.noise.estimate.misread import as_speckle, with_blotches
from sosboost.noise.estimate.network import Reading, memberships, read_noise
from sosboost.noise.estimate.patchy import with_noisier_patches
from sosboost.noise.estimate.regions import Regions
from sosboost.noise.estimate.slivers import has_only_slivers, sliver_noise
from sosboost.noise.estimate.texture import signs_of_texture
from sosboost.noise.estimate.tone import tone_power
from sosboost.noise.estimate.windows import (
    CORE,
    Where,
    Windows,
    live,
    sample_windows,
    survey_windows,
)
from sosboost.noise.model import NoiseModel

_WHITE_WITHIN = 0.15  # Of the log power in each band, as a root mean square.
_FINEST_WITHIN = 0.08  # Of the log power. Test pictures with white noise reached 0.06.
_BARE_WITHIN = 0.1  # Of the log power, for plain windows to hold nothing but noise.
_WIDE_BANDS_COUNT = 0.25  # Their measurement is much rougher.
_FINEST = RADIUS > 6.5
_USUAL_ERROR = 0.3  # Of a window's log variance. Faint gray camera noise stays under it.
_FAINT_SHARE = 0.03  # Of the picture's contrast.
_MISREAD = 1.8  # The second look's level over the first's.
_UNSURE = 1.2  # An error in log variance. On unedited camera crops it stays under 0.8.
_MOST_NEGATIVE = 1e-3
_ENOUGH_WINDOWS = 96  # As many as the network is trained on.


class Look(NamedTuple):
    """Some windows, and what the network reads in them."""

    windows: Windows
    evidence: Evidence
    reading: Reading


class NoisyPart(NamedTuple):
    """The part of a picture in which noise is measured."""

    look: Look
    brightness: NDArray[np.float64]
    """(count, C): a sample of that part."""
    regions: Regions | None
    """None unless the rest of the picture is calmer."""


def estimate(
    stack: NDArray, faintest: bool = False, where: Where | None = None, white: float | None = None
) -> NoiseModel:
    """One model for all frames of `stack` (frames, H, W, C). Its sigma is 0 if they are clean.

    With `faintest`, mere rounding counts as noise. With `where`, only that part is looked at.
    `white` is the value of white, if the picture declares one.
    """
    surveyed = survey_windows(stack, where=where)
    model = from_windows(stack, surveyed, faintest, where, white)
    if where:
        return model
    # These go by the pixels themselves, where the windows cannot show the noise.
    if has_only_slivers(stack, surveyed):
        return sliver_noise(stack)
    return ringing_noise(stack, surveyed, model) or with_noisier_patches(model, stack, surveyed)


def from_windows(
    stack: NDArray,
    surveyed: Windows | None,
    faintest: bool = False,
    where: Where | None = None,
    white: float | None = None,
) -> NoiseModel:
    """The model that the network reads in the `surveyed` windows."""
    part = _noisy_part(stack, surveyed, where)
    model = _measured(stack, part, faintest, where, white) if part else None
    return model or NoiseModel.white(0.0, stack.shape[3])


def with_calm_regions(model: NoiseModel, stack: NDArray) -> NoiseModel:
    """A sensor's model, with the calm and the clean regions of this picture put into its map."""
    surveyed = survey_windows(stack)
    if surveyed is None or surveyed.constant.all() or model.sigma == 0 or model.mosaic:
        return model
    look = _look_at(surveyed.only(~surveyed.constant))
    regions = Regions.of(surveyed, look.reading, stack.shape[1:3])
    if regions is None or not regions.has_noise:
        return model
    return _with_regions(model, regions, stack, level_step(look.windows))


def _noisy_part(stack: NDArray, surveyed: Windows | None, where: Where | None) -> NoisyPart | None:
    """Set the calm regions aside. None if nothing is left that could hold noise."""
    if surveyed is None or surveyed.constant.all():
        return None
    look = _look_at(surveyed.only(~surveyed.constant))
    regions = None if where else Regions.of(surveyed, look.reading, stack.shape[1:3])
    if regions and not regions.has_noise:
        return None
    where = regions.is_noisy if regions else where
    windows = live(surveyed.only(where(surveyed.places)) if where else surveyed)
    if windows is None or len(windows) < _ENOUGH_WINDOWS:
        windows = sample_windows(stack, where=where)
    if windows is None or _repeats(windows):
        return None
    if not np.array_equal(windows.places, look.windows.places):
        look = _look_at(windows)
    look = look._replace(reading=as_speckle(windows, look.evidence) or look.reading)
    brightness = windows.brightness if where else local_means(stack)
    # The windows leave out any lamp that is far brighter than the picture, and so must this sample.
    highest = windows.pixels.max() + 2 * np.ptp(windows.pixels)
    return NoisyPart(look, np.minimum(brightness, highest), regions)


def _measured(
    stack: NDArray, part: NoisyPart, faintest: bool, where: Where | None, white: float | None
) -> NoiseModel | None:
    """The levels, the spectrum, the tone and the map, in turn. None if that finds no noise."""
    (windows, _, reading), brightness, regions = part
    shape = stack.shape[1:3] if reading.odds_by_place > 0 else None
    levels = fit_levels(windows, reading.log_levels, reading.errors, brightness, shape)
    if not 0 < levels.sigma < np.inf:
        return None
    if levels.separate_channels and not regions:
        apart = _each_channel(stack, faintest, where)
        if apart:
            return apart
    step = level_step(windows)
    model = _with_grain(part, levels, shape, step)
    if not faintest and not _is_noise(windows, model.sigma, step):
        return None
    # Only linear light goes below black, as a camera cuts that off before its tone curve.
    is_linear = np.mean(windows.pixels[..., CORE, CORE] < 0) > _MOST_NEGATIVE
    power = 1.0 if is_linear else tone_power(model, brightness, white or infer_range([stack]))
    model = replace(model, tone_power=power, sensor_map=model.by_place)
    return _with_regions(model, regions, stack, step) if regions else model


def _with_grain(
    part: NoisyPart, levels: Levels, shape: tuple[int, ...] | None, step: float
) -> NoiseModel:
    """The model with its spectrum and its final level."""
    windows, evidence, reading = part.look
    model, last = _whitened_model(part.look, levels, shape)
    was_unsure = np.median(reading.errors) > _UNSURE
    if was_unsure and model.sigma / _MISREAD > levels.sigma > FAINTEST * step:
        # The first look took the noise for texture, so its curves are no good either. The plainer
        # windows' own power gives better ones.
        logs = np.log(evidence.power.mean(axis=2)) + 2 * np.log(evidence.unit)[:, None]
        errors = 0.2 + np.maximum(logs - np.median(logs, axis=1, keepdims=True), 0)
        levels = fit_levels(windows, logs, errors, part.brightness, None)
        again = _whitened_model(part.look, levels, None)
        model, last = again if again[0].sigma > model.sigma else (model, last)
    span = content_of(part.brightness).span
    model = _lowered_if_in_doubt(model, last.reading, span)
    signs = signs_of_texture(model, reading, last.reading, last.evidence, step, span)
    return replace(model, signs_of_texture=signs)


def _is_noise(windows: Windows, sigma: float, step: float) -> bool:
    """Whether what was measured is more than rounding, or the edges of a map of labels."""
    is_visible = sigma > FAINTEST * step or _is_counts(windows, sigma, step)
    return is_visible and not _is_drawn(windows, sigma, step)


def _with_regions(model: NoiseModel, regions: Regions, stack: NDArray, step: float) -> NoiseModel:
    expected = model.variances_at(regions.brightness)
    by_place = regions.level_map(stack, expected, FAINTEST * step, model.by_place)
    return replace(model, by_place=by_place)


def _whitened_model(
    look: Look, levels: Levels, shape: tuple[int, ...] | None
) -> tuple[NoiseModel, Look]:
    """The model, from a second look at the whitened windows if they differ; and that look."""
    windows, evidence, reading = look
    if not levels.uniform:
        _, evidence, reading = _look_at(windows, levels)
        levels = levels.refined(windows, reading.log_levels, reading.errors, shape)
        if len(levels.curves) == 3 and not levels.separate_channels:
            reading = with_blotches(reading, evidence)
    return _with_spectra(levels, reading, evidence, windows), Look(windows, evidence, reading)


def _each_channel(stack: NDArray, faintest: bool, where: Where | None) -> NoiseModel | None:
    """Unrelated channels are measured as gray pictures. None if they cannot share one model.

    Seen together, what only one channel shows would pass for noise.
    """
    models = [estimate(stack[..., c : c + 1], faintest, where) for c in range(3)]
    if any(model.sigma == 0 or model.by_place for model in models):
        return None
    sigma = float(np.sqrt(np.mean([model.sigma**2 for model in models])))
    each = [np.ones((1, GRID, GRID)) if one.spectra is None else one.spectra for one in models]
    spectra = None if all(model.spectra is None for model in models) else np.concatenate(each)
    signs = [one.signs_of_texture for one in models if one.signs_of_texture is not None]
    model = NoiseModel(sigma, tuple(one.curves[0] for one in models), np.eye(3), spectra)
    return replace(model, signs_of_texture=np.concatenate(signs) if signs else None)


def _look_at(windows: Windows, levels: Levels | None = None) -> Look:
    """Ask the network about the stored channels, or about those that `levels` has whitened."""
    planes = levels.whitened(windows) if levels else windows.pixels.swapaxes(0, 1)
    opponent = levels is not None and not levels.separate_channels
    evidence = gather(planes, value_marks(windows), level_step(windows), opponent)
    return Look(windows, evidence, read_noise(evidence, memberships(windows)))


def _lowered_if_in_doubt(model: NoiseModel, reading: Reading, contrast: float) -> NoiseModel:
    """In gray, faint noise and fine texture can look alike. Leaving it in then does less harm."""
    doubt = float(np.median(reading.errors)) - _USUAL_ERROR
    if len(model.curves) > 1 or doubt <= 0 or model.sigma > _FAINT_SHARE * contrast:
        return model
    return model.scaled(float(np.exp(-2 * min(doubt, _USUAL_ERROR))))


def _is_counts(windows: Windows, sigma: float, step: float) -> bool:
    """Whether the pixels count photons: their variance is their mean, and some are two."""
    counts = (windows.pixels - windows.pixels.min()) / step
    mean = float(counts.mean())
    return (sigma / step) ** 2 > mean / 2 and bool(np.mean(counts > 1.5) >= mean**2 / 8 - 1e-4)


def _is_drawn(windows: Windows, sigma: float, step: float) -> bool:
    """Whether neighbours are mostly equal, and else too far apart for noise, as labels are."""
    gaps = np.abs(np.diff(windows.pixels[..., CORE, CORE]))
    small = gaps[gaps > 0] < 4 * max(sigma, step)
    return bool(small.size < gaps.size / 2 and small.sum() < small.size / 4)


def _repeats(windows: Windows) -> bool:
    """Whether the cores are a few patterns over and over, as in ramps and charts. Noise is not."""
    core = windows.pixels[:: -(-len(windows) // 200), :, CORE, CORE]
    patterns = (core - core[..., :1, :1]).reshape(len(core), -1)
    patterns = np.rint(patterns / (np.abs(patterns).max(axis=1, keepdims=True) + 1e-300) * 1000)
    distinct = {pattern.tobytes() for pattern in patterns.astype(np.int16)}
    return len(distinct) < 0.15 * len(patterns)


def _flat_power(evidence: Evidence, reading: Reading) -> NDArray[np.float64]:
    """(C, 63): the power of the windows that hold least besides their noise."""
    power = evidence.power * evidence.unit[:, None, None] ** 2
    # The finest frequencies have no say, so that picking quiet windows does not bias them.
    excess = np.einsum("cnf,f->cn", power, ~_FINEST / RADIUS) / np.exp(reading.log_levels)
    plain = excess <= np.quantile(excess, 0.35, axis=1, keepdims=True)
    return power.mean(axis=1, where=plain[..., None])


def _with_spectra(
    levels: Levels, reading: Reading, evidence: Evidence, windows: Windows
) -> NoiseModel:
    logs, kept = reading.log_bands, levels.share_kept(windows)
    flat_power = _flat_power(evidence, reading)
    if _is_white(logs, flat_power):
        variance, spectra = float(np.exp(logs[:, WIDE_BANDS + 2 :].mean())), None
        # The finest frequencies hold the least texture, and bound white noise from above.
        finest = evidence.power[..., _FINEST].mean(axis=(1, 2)) * evidence.unit**2
        variance = min(variance, float(finest.mean()))
        if kept > 0.95:  # With few photons the quiet windows are the empty ones.
            variance = min(variance, 1.01 * float(flat_power[:, _FINEST].mean()))
    else:
        spectra = np.array([spectrum_from(*pair) for pair in zip(logs, flat_power, strict=True)])
        variance = float(spectra.mean())
        spectra = np.maximum(spectra / variance, 1e-4)
    sigma = (variance / kept) ** 0.5
    curves = tuple(curve.scaled(sigma / levels.sigma) for curve in levels.curves)
    return NoiseModel(sigma, curves, levels.basis, spectra, levels.by_place)


def _is_white(logs: NDArray, flat_power: NDArray) -> bool:
    off = logs - logs[:, WIDE_BANDS + 2 :].mean()
    off[:, : WIDE_BANDS + 1] *= _WIDE_BANDS_COUNT
    if any(map(is_streaked, logs, flat_power)):
        return False
    # On white noise the finer bands agree, unless texture has leaked into them.
    middle = logs[:, WIDE_BANDS + 2 : -1].mean()
    is_bare = np.log(flat_power @ BAND_MEANS.T)[:, 2:-1].mean() < middle + _BARE_WITHIN
    if is_bare and middle - logs[:, -1].mean() > _FINEST_WITHIN:
        return False
    # Bands are rings, so noise that is smeared along one axis only shows in their corners.
    return max(np.sqrt(np.mean(off**2)), abs(lean(flat_power))) < _WHITE_WITHIN
