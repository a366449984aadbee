"""How the noise level of one channel depends on brightness."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Kind = Literal["constant", "poisson-gaussian", "curve"]


_CLOSE_ENOUGH = 0.06  # In log variance. That is 3% of sigma, which no denoiser notices.
_STIFFNESS = 100.0  # A bend of 0.1 in log variance costs as much as a miss by one error.
_LEAST_SHARE = 0.1  # Of sigma. Dividing by less would stretch rounding errors into noise.


@dataclass(frozen=True)
class Curve:
    """The noise variance at some brightnesses, joined by straight lines.

    `sigma` is its root mean square over the image, and `extent` spans the image's pixels.
    """

    kind: Kind
    sigma: float
    brightness: NDArray[np.float64]
    variance: NDArray[np.float64]
    extent: tuple[float, float] = (0.0, 1.0)

    @classmethod
    def constant(cls, sigma: float, extent: tuple[float, float] = (0.0, 1.0)) -> "Curve":
        return cls("constant", sigma, np.zeros(1), np.full(1, sigma**2), extent)

    @property
    def line(self) -> tuple[float, float]:
        """Gain and offset, for variance = gain * brightness + offset."""
        gain = float(np.diff(self.variance)[0] / np.diff(self.brightness)[0])
        return gain, float(self.variance[0] - gain * self.brightness[0])

    @property
    def _photon(self) -> float:
        """The brightness that one photon adds, or 0 if the noise does not show it."""
        return self.line[0] if self.kind == "poisson-gaussian" else 0.0

    def variance_at(self, values: NDArray) -> NDArray[np.float64]:
        if self.kind == "poisson-gaussian":
            gain, offset = self.line
            return np.maximum(gain * values + offset, 0)
        return np.interp(values, self.brightness, self.variance)

    def stabilising_deviation(self, values: NDArray) -> NDArray[np.float64]:
        """The deviation to divide by: with Anscombe's 3/8 of a count, and never near zero."""
        variance = self.variance_at(values) + 3 / 8 * self._photon**2
        return np.sqrt(np.maximum(variance, (_LEAST_SHARE * self.sigma) ** 2))

    def share_kept(self, values: NDArray) -> NDArray[np.float64]:
        """The stabilised variance over that aimed at: under one where photons are few."""
        variance, count = self.variance_at(values), self._photon
        if count:  # A close fit to the variance of Poisson counts after Anscombe's transform.
            variance = -np.expm1(-1.27 * variance / count**2) * (variance + 3 / 8 * count**2)
        return variance / self.stabilising_deviation(values) ** 2

    def scaled(self, factor: float) -> "Curve":
        """This curve with its deviation multiplied by `factor`."""
        return replace(self, sigma=self.sigma * factor, variance=self.variance * factor**2)

    def in_units(self, factor: float) -> "Curve":
        """This curve for a picture whose values are all `factor` times as large."""
        extent = (self.extent[0] * factor, self.extent[1] * factor)
        return replace(self.scaled(factor), brightness=self.brightness * factor, extent=extent)

    @property
    def sigma_over_highest(self) -> float:
        """`sigma` as a share of the highest deviation. It ties the two together in a profile."""
        highest = float(np.sqrt(self.variance.max()))
        return self.sigma / highest if highest else 0.0

    def as_table(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "sigma": self.sigma,
            "sigma_over_highest": self.sigma_over_highest,
            "extent": self.extent,
            "brightness": self.brightness.tolist(),
            "variance": self.variance.tolist(),
        }

    def as_record(self) -> dict[str, Any]:
        record: dict[str, Any] = {"sigma": self.sigma, "kind": self.kind}
        if self.kind == "poisson-gaussian":
            record["gain"], record["offset"] = self.line
        elif self.kind == "curve":
            pairs = zip(self.brightness, np.sqrt(self.variance), strict=True)
            record["curve"] = [[float(f"{v:.6g}"), float(f"{s:.4g}")] for v, s in pairs]
        return record

    def describe(self) -> str:
        if self.kind == "constant":
            return f"{self.sigma:.3g} at every brightness"
        if self.kind == "poisson-gaussian":
            gain, offset = self.line
            line = f"{gain:.3g} x brightness {'-' if offset < 0 else '+'} {abs(offset):.3g}"
            return f"{self.sigma:.3g}, growing with light (Poisson-Gaussian: variance {line})"
        low, high = self.variance.argmin(), self.variance.argmax()
        ends = [
            f"{self.variance[i] ** 0.5:.3g} at brightness {self.brightness[i]:.3g}"
            for i in (low, high)
        ]
        return f"{self.sigma:.3g} overall, from {ends[0]} to {ends[1]}"


def fit_curve(
    brightness: NDArray, logs: NDArray, error: NDArray, means: NDArray, extent: tuple[float, float]
) -> Curve:
    """The simplest curve through log variances that are off by about `error`.

    `means` is a sample of the image's brightness.
    """

    def robust(fit: Callable[[NDArray], NDArray]) -> tuple[NDArray, float]:
        """The fitted variances, and their typical miss beyond the error."""
        weights = 1 / error**2
        for _ in range(5):
            fitted = fit(weights)
            weights = 1 / (error**2 + (logs - fitted) ** 2 / 4)
        misses = np.sqrt(np.maximum((logs - fitted) ** 2 - error**2, 0))
        return np.exp(fitted), float(np.average(misses, weights=1 / error))

    flat, miss = robust(lambda weights: np.full_like(logs, np.average(logs, weights=weights)))
    if miss < _CLOSE_ENOUGH or len(logs) < 3 or np.diff(brightness).min() <= 0:
        return Curve.constant(float(np.sqrt(flat[0])), extent)
    place = (brightness - brightness[0]) / np.ptp(brightness)
    variance = np.exp(logs - logs.mean())

    def straight(weights: NDArray) -> NDArray:
        line = np.polyval(np.polyfit(place, variance, 1, w=np.sqrt(weights) / variance), place)
        return np.log(np.maximum(line, 1e-3 * variance.min())) + logs.mean()

    def smooth(weights: NDArray) -> NDArray:
        bends = np.diff(np.eye(len(logs)), 2, axis=0)
        return np.linalg.solve(np.diag(weights) + _STIFFNESS * bends.T @ bends, weights * logs)

    line, miss = robust(straight)
    # With about one photon a pixel, the levels are rough, and only a line knows of counts.
    has_few_photons = line[0] < ((line[-1] - line[0]) / np.ptp(brightness)) ** 2
    is_straight = miss < _CLOSE_ENOUGH * (2 if has_few_photons else 1)
    if is_straight and line[-1] > line[0] > 0.1 * np.exp(logs.min()):
        curve = Curve("poisson-gaussian", 0.0, brightness[[0, -1]], line[[0, -1]], extent)
    else:
        curve = Curve("curve", 0.0, brightness, robust(smooth)[0], extent)
    return replace(curve, sigma=float(np.sqrt(curve.variance_at(means).mean())))
