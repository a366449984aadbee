"""What noise an image has: its level by channel and brightness, and its spatial spectrum."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import content_of, local_means, sample_blocks
from sosboost.compute.spectrum import FREQUENCIES, patch_variances
from sosboost.errors import UsageError
from sosboost.noise.basis import keeps_channels_apart, opponent_basis
from sosboost.noise.curve import Curve
from sosboost.noise.findings import NO_DEFECTS, Defects
from sosboost.noise.highlights import highlight_limit
from sosboost.noise.place import LevelMap
from sosboost.noise.profile_format import rounded, text_of
from sosboost.noise.stabilise import Stabiliser

# Between 0-1, 8 bits and 16 bits lies a factor of about 256. Two exposures seldom differ by 64.
_OTHER_UNITS = 64
# Photon noise that is read in units 256 times too large or too small is off by a factor of 16.
_OTHER_NOISE = 4


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """`sigma` is the noise's root mean square over the image, in the image's units.

    `curves` give each channel's level by brightness. Stabilising by them makes it `sigma`
    everywhere; `basis` then leads to opponent channels, where `spectra` give the power over sigma
    squared. No spectra means white noise, independent between channels. `by_place` scales it all.
    """

    sigma: float
    curves: tuple[Curve, ...]
    basis: NDArray[np.float64]
    spectra: NDArray[np.float64] | None = None
    by_place: LevelMap | None = None
    defects: Defects = NO_DEFECTS
    mosaic: bool = False
    """Whether the image is a Bayer mosaic, in which neighbours have different colours."""
    clipped: bool = False
    """Whether the noise may have been cut off at black or at white."""
    gray_in_rgb: bool = False
    """Whether the one curve is that of a gray picture which is stored as RGB, perhaps toned."""
    tone_power: float = 1.0
    """The power of the values in which the noise has no bias. It is over 1 after a tone curve."""
    size: tuple[int, int] | None = None
    """The height and the width of the picture that was measured."""
    data_range: float | None = None
    """From black to white in that picture's type. None stands for floats."""
    sensor_map: LevelMap | None = None
    """`by_place` without the calm regions of that picture: what another picture would share."""
    is_ringing: bool = False
    """Whether it is the ringing in a compressed drawing, whose level the compression gave."""
    signs_of_texture: NDArray[np.float32] | None = None
    """What the estimate saw that tells texture from noise: a row for each channel read alone."""
    white_level: float | None = None
    """The value of white, if the picture that is denoised declares one."""
    unmixing: NDArray[np.float64] | None = None
    """From the stored channels to the sensor's own, if all the rest describes those."""

    @classmethod
    def white(cls, sigma: float, channels: int) -> "NoiseModel":
        return cls(sigma, (Curve.constant(sigma),) * channels, opponent_basis(np.ones(channels)))

    def __float__(self) -> float:
        return self.sigma

    @property
    def channels(self) -> int:
        """How many channels the picture has as it is stored."""
        return 3 if self.gray_in_rgb else len(self.curves)

    @property
    def is_measured(self) -> bool:
        """Whether it was read from a picture, as a profile is. Only those allow for clipping."""
        return self.clipped

    @property
    def separate_channels(self) -> bool:
        """Whether the three channels show unrelated things, and are denoised one by one."""
        return keeps_channels_apart(self.basis)

    @property
    def has_one_direction(self) -> bool:
        """Whether nearly all the noise is in the first opponent channel, as in a render."""
        if self.spectra is None or len(self.spectra) == 1:
            return False
        return bool(self.spectra[0].sum() > 0.9 * self.spectra.sum())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as a noise profile, for `load_noise` or for `--noise`."""
        Path(path).write_text(text_of([self.as_table()]), "utf-8")

    def as_table(self) -> dict[str, Any]:
        """What a profile keeps, which is what belongs to the sensor."""
        return {
            "sigma": self.sigma,
            "data_range": self.data_range,
            "size": self.size,
            "gray_in_rgb": self.gray_in_rgb,
            "mosaic": self.mosaic,
            "clipped": self.clipped,
            "tone_power": self.tone_power,
            "channels": [curve.as_table() for curve in self.curves],
            "unmixing": None if self.unmixing is None else self.unmixing.tolist(),
            "basis": self.basis.tolist(),
            "spectra": None if self.spectra is None else rounded(self.spectra),
            "by_place": self.sensor_map and rounded(self.sensor_map.factors),
        }

    def in_units_of(self, sample: NDArray, data_range: float | None) -> "NoiseModel":
        """This model for a picture whose type spans `data_range`, and of which `sample` is a part.

        It loses the calm regions of its own picture. Raises `UsageError` if the two pictures seem
        to be in different units, and the types do not say so.
        """
        has_same_type = data_range == self.data_range
        of_sensor = replace(self, by_place=self.sensor_map)
        if self.sigma == 0 or (has_same_type and data_range is not None):
            return of_sensor
        factor = data_range / self.data_range if data_range and self.data_range else 1.0
        curves = tuple(curve.in_units(factor) for curve in self.curves)
        means = local_means(sample)
        content = content_of(np.minimum(means, highlight_limit(means, 0)))
        content = content if content.span else content_of(means)
        found = max(abs(content.black), abs(content.black + content.span))
        expected = float(np.abs([curve.extent for curve in curves]).max())
        is_far = found and not 1 / _OTHER_UNITS < found / expected < _OTHER_UNITS
        if is_far and not (has_same_type and self._suits_roughness_of(sample)):
            raise UsageError(
                f"the noise profile is for values up to about {expected:.3g}, but this picture's "
                f"reach {found:.3g}; make one from a picture in the same units"
            )
        return replace(of_sensor, sigma=self.sigma * factor, curves=curves, data_range=data_range)

    def _suits_roughness_of(self, sample: NDArray) -> bool:
        """Whether neighbours differ about as much as this model says, as in another exposure."""
        blocks = sample_blocks(sample, min(4, *sample.shape[1:3]), 4096)[:, : len(self.curves)]
        if not blocks.size:
            return False
        found = np.sqrt(blocks.var(axis=(2, 3)).mean())
        expected = np.sqrt(self.variances_at(blocks.mean(axis=(2, 3))).mean())
        return bool(expected / _OTHER_NOISE < found < expected * _OTHER_NOISE)

    def extended_to(self, stack: NDArray) -> "NoiseModel":
        """This model for another picture, which may be brighter, darker or of another size."""
        means = local_means(stack)
        means = np.minimum(means, highlight_limit(means, self.sigma))
        ranges = zip(self.curves, *np.quantile(means, [0.002, 0.998], axis=0), strict=True)
        curves = tuple(
            replace(curve, extent=(min(curve.extent[0], low), max(curve.extent[1], high)))
            for curve, low, high in ranges
        )
        by_place = self.by_place if self.size == stack.shape[1:3] else None
        return replace(self, curves=curves, by_place=by_place)

    def variances_at(self, brightness: NDArray) -> NDArray[np.float64]:
        """At (count, C) values: the mean over the channels, before any scaling by place."""
        pairs = zip(self.curves, brightness.T, strict=True)
        return np.mean([curve.stabilising_deviation(light) ** 2 for curve, light in pairs], axis=0)

    def scaled(self, factor: float) -> "NoiseModel":
        """This model with its deviation multiplied by `factor`."""
        curves = tuple(curve.scaled(factor) for curve in self.curves)
        return replace(self, sigma=self.sigma * factor, curves=curves)

    def stabiliser(self) -> Stabiliser:
        return Stabiliser(self.curves, self.sigma)

    @property
    def counts_photons(self) -> bool:
        return any(curve.kind == "poisson-gaussian" for curve in self.curves)

    def tail_margin(self, uses_spectrum: bool) -> float:
        """A factor on the denoiser's sigma, as real noise has longer tails than a Gaussian."""
        if self.counts_photons:
            return 1.1
        return 1.05 if uses_spectrum and self.spectra is not None else 1.0

    def effective_levels(self, spectrum_weighting: float) -> NDArray[np.float64]:
        """For each opponent channel, the white noise that does the same harm, over sigma.

        Each coefficient of a patch counts by its variance to the power `spectrum_weighting`.
        """
        if self.spectra is None:
            return np.ones(len(self.curves))
        variances = patch_variances(self.spectra)
        return np.sqrt(np.average(variances, axis=1, weights=variances**spectrum_weighting))

    def correlation(self) -> tuple[float, float]:
        """Of the noise in neighbouring pixels: down, and across."""
        if self.spectra is None:
            return 0.0, 0.0
        power = self.spectra.sum(axis=0) / self.spectra.sum()
        down, across = (float(power.sum(axis=axis) @ np.cos(FREQUENCIES)) for axis in (1, 0))
        return down, across

    def as_record(self) -> dict[str, Any]:
        down, across = self.correlation()
        record = {
            "sigma": self.sigma,
            "channels": [curve.as_record() for curve in self.curves],
            "correlation": {"down": round(down, 3), "across": round(across, 3)},
        }
        findings = {
            "by_place": self.by_place and [round(factor, 2) for factor in self.by_place.extremes],
            "defects": self.defects.as_record(),
            "mosaic": self.mosaic,
            "separate_channels": self.separate_channels,
            "tone_bias": self.tone_power > 1,
            "colour_matrix": self.unmixing is not None,
        }
        return record | {name: found for name, found in findings.items() if found}

    def describe(self) -> str:
        """The model in plain words, a finding a line."""
        if self.sigma == 0:
            return "\n".join(["sigma 0: no noise found", *map(str, self.defects.notes())])
        lines = [f"sigma {self.sigma:.3g}: the typical size of the noise, in the image's units"]
        if self.mosaic:
            lines.append("the image is a Bayer mosaic, so its colours are measured apart")
        if self.is_ringing:
            lines.append("the image is a drawing, whose only noise is the ringing of JPEG")
        if self.unmixing is not None:
            lines.append("a colour matrix mixed the noise, so it is measured with that undone")
        names = ["red", "green", "blue"] if len(self.curves) == 3 else ["level"]
        lines += [f"{n}: {curve.describe()}" for n, curve in zip(names, self.curves, strict=True)]
        down, across = self.correlation()
        if max(abs(down), abs(across)) < 0.05:
            lines.append("grain: fine, as each pixel has its own noise (white noise)")
        else:
            alike = f"correlated {across:.2f} across, {down:.2f} down"
            lines.append(f"grain: coarse, as neighbours share their noise ({alike})")
        if self.by_place:
            low, high = self.by_place.extremes
            lines.append(f"place: from {low:.2g} to {high:.2g} times as strong across the picture")
        if self.separate_channels:
            lines.append("the channels show unrelated things, so each is denoised alone")
        if self.tone_power > 1:
            lines.append("tone: a camera's curve came after the noise, which darkened the shadows")
        return "\n".join([*lines, *map(str, self.defects.notes())])
