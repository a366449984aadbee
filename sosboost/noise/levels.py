"""Measure one channel's noise level at each brightness."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.noise import network
from sosboost.noise.blocks import BAND_MEANS, HALVES, flatness, powers, rough_spectrum
from sosboost.noise.curve import Curve, fit_curve

_BINS = 12
_FEWEST_IN_BIN = 40
_FLAT_SHARE = 0.2


class Levels(NamedTuple):
    """For each bin of brightness: its blocks, and what their flattest show."""

    members: list[NDArray]
    brightness: NDArray[np.float64]
    log_variance: NDArray[np.float64]
    evidence: NDArray[np.float64]


def measure_curve(blocks: NDArray, means: NDArray, reach: tuple[float, float]) -> Curve:
    """The curve of live `blocks` (count, 8, 8), up to a factor that the spectrum settles."""
    levels = measure_levels(blocks)
    correction = network.evaluate(network.shipped("levels"), levels.evidence)[0][:, 0]
    counts = np.array([len(members) for members in levels.members])
    # The more texture had to be discounted in a bin, the less sure its level is.
    error = np.sqrt(0.03**2 + 1.2 / counts + (0.15 * (correction - correction.max())) ** 2)
    return fit_curve(levels.brightness, levels.log_variance + correction, error, means, reach)


def measure_levels(blocks: NDArray) -> Levels:
    unit = float(np.median(np.abs(blocks[:, 3, 3] - blocks[:, 4, 4]))) or float(blocks.std())
    power = powers(blocks[:, None] / unit)
    spectrum = rough_spectrum(power)
    scores = [flatness(power, spectrum, ~half) for half in HALVES]
    brightness = blocks.mean(axis=(1, 2))
    bins = _bins(brightness)
    spectra, centres = np.zeros((2, len(bins), power.shape[2])), np.zeros(len(bins))
    for index, members in enumerate(bins):
        count = max(int(_FLAT_SHARE * len(members)), min(len(members), _FEWEST_IN_BIN // 2))
        for half, score in zip(HALVES, scores, strict=True):
            ranked = members[np.argsort(score[members], kind="stable")]
            flat, middling = ranked[:count], ranked[len(ranked) // 3 : 2 * len(ranked) // 3 + 1]
            spectra[:, index, half] = [
                power[some, 0].mean(axis=0)[half] for some in (flat, middling)
            ]
            centres[index] += brightness[flat].mean() / 2
    flat, middling = np.log(spectra + 1e-4 * spectrum.mean()) @ BAND_MEANS.T
    fine = flat[:, -3:].mean(axis=1)
    counts = np.array([len(members) for members in bins])
    evidence = _evidence(flat, middling - flat, fine, centres, counts)
    return Levels(bins, centres, fine + 2 * np.log(unit), evidence)


def _evidence(
    flat: NDArray, spread: NDArray, fine: NDArray, centres: NDArray, counts: NDArray
) -> NDArray:
    """The network's scale-free input for each bin: itself, its neighbours, and all bins."""
    relative, shape = flat - flat.mean(axis=0), flat - fine[:, None]
    padded = np.pad(relative, ((1, 1), (0, 0)), mode="edge")
    place = (centres - centres.min()) / (np.ptp(centres) or 1)
    overall = np.concatenate(
        [shape.mean(axis=0), spread.mean(axis=0), np.abs(padded[2:] - relative).mean(axis=0)]
    )
    return np.column_stack(
        [
            relative,
            flat - flat.min(axis=0),
            (padded[2:] + padded[:-2]) / 2,
            spread,
            place,
            np.log(counts),
            np.tile(overall, (len(flat), 1)),
        ]
    )


def _bins(brightness: NDArray) -> list[NDArray]:
    """Groups of like brightness: halfway between equally full and equally wide."""
    order = np.argsort(brightness, kind="stable")
    ranked = brightness[order]
    place = np.linspace(0, 1, len(order)) + (ranked - ranked[0]) / (np.ptp(ranked) or 1)
    edges = [0]
    for edge in np.searchsorted(place, np.linspace(0, 2, _BINS + 1)[1:-1]):
        if edges[-1] + _FEWEST_IN_BIN <= edge <= len(order) - _FEWEST_IN_BIN:
            edges.append(edge)
    return np.split(order, edges[1:])
