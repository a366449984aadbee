"""From the noise level of each window to its dependence on brightness and on place."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sosboost.noise.basis import keeps_channels_apart, opponent_basis
from sosboost.noise.curve import Curve, fit_curve
from sosboost.noise.estimate.windows import CORE, Windows
from sosboost.noise.place import LevelMap, fit_level_map
from sosboost.noise.stabilise import Stabiliser

_BINS = 12  # Of brightness. The smallest sample of windows then has twelve in each.
_FEWEST_IN_BIN = 5
_ONE_DIRECTION = 0.85  # Of the power. Unrelated noise has a third in each direction.
_UNRELATED = 0.3  # A correlation, at which two channels share a tenth of their variance.


@dataclass(frozen=True)
class Levels:
    """Each channel's curve and the map, up to a common factor that the spectrum settles."""

    curves: tuple[Curve, ...]
    by_place: LevelMap | None
    basis: NDArray[np.float64]
    """From the stabilised channels to opponent ones."""

    @property
    def sigma(self) -> float:
        return float(np.sqrt(np.mean([curve.sigma**2 for curve in self.curves])))

    @property
    def uniform(self) -> bool:
        """Whether the image is gray, with one level throughout."""
        return [curve.kind for curve in self.curves] == ["constant"] and not self.by_place

    @property
    def separate_channels(self) -> bool:
        return keeps_channels_apart(self.basis)

    def share_kept(self, windows: Windows) -> float:
        """The part of `sigma` squared that stabilising should reach: less where photons are few."""
        pairs = zip(self.curves, windows.brightness.T, strict=True)
        shares = [curve.share_kept(light) for curve, light in pairs if curve.sigma]
        return max(float(np.mean(shares)), 0.02)

    def refined(
        self,
        windows: Windows,
        logs: NDArray,
        errors: NDArray,
        shape: tuple[int, ...] | None,
    ) -> "Levels":
        """With the variation by place that the whitened windows still show put into the map.

        The network draws each window towards the others, so its first map is too flat.
        """
        if self.by_place is None or shape is None:
            return self
        weights = 1 / (errors**2 + 0.1**2)
        rest = np.average(logs - logs.mean(axis=1, keepdims=True), axis=0, weights=weights)
        left = fit_level_map(windows.places, rest, weights.sum(axis=0), shape, sharp=False)
        factors = self.by_place.factors * left.factors
        return replace(self, by_place=LevelMap(factors / np.sqrt(np.mean(factors**2))))

    def whitened(self, windows: Windows) -> NDArray[np.float64]:
        """(C, count, 32, 32) opponent channels, in which the noise is `sigma` everywhere."""
        planes = Stabiliser(self.curves, self.sigma).forward(windows.pixels.swapaxes(0, 1))
        if self.by_place:
            planes /= self.by_place.at(windows.places)[:, None, None]
        return np.einsum("ij,jnab->inab", self.basis, planes) if len(planes) > 1 else planes


def fit_levels(
    windows: Windows, logs: NDArray, errors: NDArray, means: NDArray, shape: tuple[int, ...] | None
) -> Levels:
    """Fit log variances (C, windows) that are off by about `errors`.

    `means` (count, C) samples the image's brightness. With its `shape`, a map is fitted too.
    """
    brightness, weights = windows.brightness.T, 1 / (errors**2 + 0.1**2)
    core = windows.pixels[..., CORE, CORE]
    live = np.ptp(core, axis=(2, 3)).T > 0
    extents = [_extent(core[:, channel]) for channel in range(len(logs))]

    def curves_through(logs: NDArray) -> tuple[Curve, ...]:
        return tuple(
            fit_curve(
                *_binned(brightness[c, seen], logs[c, seen], weights[c, seen]),
                means[:, c],
                extents[c],
            )
            if seen.any()
            else Curve.constant(0.0, extents[c])
            for c, seen in enumerate(live)
        )

    if shape is None:
        curves = curves_through(logs)
        return Levels(curves, None, _basis_for(curves, core))
    expected, trust = logs.mean(axis=1, keepdims=True), weights * live
    # The map goes first, so that a dark subject in a noisy centre does not bend the curves.
    for sharp in (False, False, True):
        rest = np.average(logs - expected, axis=0, weights=trust)
        by_place = fit_level_map(windows.places, rest, trust.sum(axis=0), shape, sharp)
        curves = curves_through(logs - 2 * np.log(by_place.at(windows.places)))
        pairs = zip(curves, brightness, strict=True)
        expected = np.log([c.variance_at(b) + 0.01 * (c.sigma or 1) ** 2 for c, b in pairs])
    return Levels(curves, by_place, _basis_for(curves, core))


def _basis_for(curves: tuple[Curve, ...], cores: NDArray) -> NDArray[np.float64]:
    """Opponent channels, led by gray, or by the one direction in which the noise lies.

    That direction is the main eigenvector of the finest detail, as in the MNF transform (Green et
    al., 1988). A toned print or a render has one. Channels that show unrelated things stay apart.
    """
    sigmas = np.array([curve.sigma for curve in curves])
    if len(curves) == 1 or not sigmas.all():
        return opponent_basis(1 / np.where(sigmas, sigmas, np.sqrt(np.mean(sigmas**2)) or 1))
    planes = Stabiliser(curves, 1.0).forward(cores.swapaxes(0, 1))
    if _are_unrelated(planes):
        return np.eye(3)
    detail = np.diff(planes[:, :, :8], axis=2).reshape(3, len(cores), -1)
    # Each window has the same say, so that edges do not outvote the noise.
    detail /= np.sqrt(np.square(detail).mean(axis=(0, 2), keepdims=True)) + 1e-12
    powers, directions = np.linalg.eigh(np.einsum("inp,jnp->ij", detail, detail))
    main = directions[:, -1] * np.sign(directions[:, -1].sum())
    along_one = powers[-1] > _ONE_DIRECTION * powers.sum() and main.min() > 0
    return opponent_basis(main if along_one else 1 / sigmas)


def _are_unrelated(cores: NDArray) -> bool:
    """Whether each channel of cores (3, count, 16, 16), in sigmas, shows shapes of its own."""
    cells = cores.reshape(3, -1, 4, 4, 4, 4).mean(axis=(3, 5))
    shapes = (cells - cells.mean(axis=(2, 3), keepdims=True)).reshape(3, -1)
    finest = np.diff(np.diff(cores[:, :, :8]), axis=2).reshape(3, -1)
    # A camera's channels share their finest detail, even where the subject has pure colours.
    shared = max(map(_highest_correlation, (shapes, finest)))
    # Noise alone gives the cells a deviation of a quarter, or of up to one if it is coarse.
    return bool(np.median(shapes.std(axis=1)) > 1 and shared < _UNRELATED)


def _highest_correlation(rows: NDArray) -> float:
    products = np.einsum("in,jn->ij", rows, rows)
    sizes = np.sqrt(np.diag(products))
    return float(np.abs(products / (np.outer(sizes, sizes) + 1e-30) - np.eye(len(rows))).max())


def _extent(pixels: NDArray) -> tuple[float, float]:
    """The span of one channel's values. A stray marker value must not stretch it."""
    dark, bright = np.quantile(pixels[:, ::4], [0.001, 0.999])
    room = 2 * (bright - dark) or float(np.ptp(pixels)) or 1.0
    low, high = max(pixels.min(), dark - room), min(pixels.max(), bright + room)
    return float(low), float(max(high, dark + room / 2))


def _binned(
    brightness: NDArray, logs: NDArray, weights: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Brightness, log variance and its error, in bins halfway between equally full and wide."""
    order = np.argsort(brightness, kind="stable")
    ranked = brightness[order]
    place = np.linspace(0, 1, len(order)) + (ranked - ranked[0]) / (np.ptp(ranked) or 1)
    edges = [0]
    for edge in np.searchsorted(place, np.linspace(0, 2, _BINS + 1)[1:-1]):
        if edges[-1] + _FEWEST_IN_BIN <= edge <= len(order) - _FEWEST_IN_BIN:
            edges.append(edge)
    total, centres, levels = (
        np.add.reduceat((weights * values)[order], edges) for values in (1, brightness, logs)
    )
    counts = np.diff([*edges, len(order)])
    # Windows that look alike are wrong alike, so part of their error does not average out.
    return centres / total, levels / total, np.sqrt((1 + 0.06 * counts) / total)
