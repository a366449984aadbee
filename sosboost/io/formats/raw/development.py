"""Finish a picture in the camera's own colours: its highlights, shading, colour and tone."""

import math
from dataclasses import dataclass, field

import numpy as np

from sosboost.compute.strips import strips
from sosboost.compute.windows import Window, bounded
from sosboost.io.formats.raw.colour import Colour
from sosboost.io.formats.raw.geometry import Geometry
from sosboost.io.formats.raw.opcodes import GainMap
from sosboost.io.picture import DEVELOPED_WHITE

_KNEE = 0.75  # The light from which a lowered exposure bends up to reach white.
_PAIRS_ALONG_A_SIDE = 300
_FAINT_STEP = 1e-5  # It gives a flat picture a slope too.


@dataclass
class Development:
    """It takes white-balanced light of the whole sensor, turned upright, a window at a time."""

    geometry: Geometry
    colour: Colour
    exposure: float  # A factor.
    gain_maps: list[GainMap]
    pattern: np.ndarray | None
    has_floats: bool  # A file of floats has no white at which it saturates.
    blown: np.ndarray | None = field(default=None, repr=False)  # A bit for each colour.
    noise_gain: float = 1.0

    @property
    def crop(self) -> Window:
        return self.geometry.upright_window(self.geometry.crop)

    def mark_blown(self, in_sensor: Window, blown: np.ndarray) -> None:
        if self.blown is None:
            self.blown = np.zeros(self.geometry.upright_size, np.uint8)
        self.geometry.as_in_sensor(self.blown)[in_sensor] = np.packbits(blown, axis=2)[..., 0]

    def blown_in(self, window: Window) -> np.ndarray | None:
        if self.blown is None or not self.blown[window].any():
            return None
        bits = self.blown[window][..., None]
        return np.unpackbits(bits, axis=2, count=len(self.colour.balance)).view(bool)

    def corrected(self, light: np.ndarray, window: Window) -> np.ndarray:
        """With blown highlights back at the sensor's white, and with the lens's shading undone."""
        if not self.has_floats:
            light = np.minimum(light, self.colour.balance)
        if (blown := self.blown_in(window)) is not None:
            light = np.where(blown, self.colour.balance, light)
        return light * self._shading(window) if self.gain_maps else light

    def develop(self, light: np.ndarray, window: Window) -> tuple[np.ndarray, Window]:
        """The part of `light` that lies in the crop, as sRGB, and its window in the crop."""
        (rows, columns), crop = bounded(window, *self.geometry.upright_size), self.crop
        down, across = _common(rows, crop[0]), _common(columns, crop[1])
        light = light[_counted_from(rows, down), _counted_from(columns, across)]
        developed = np.empty(light.shape, np.float32)
        for strip in strips(*light.shape[:2]):
            part = slice(down.start + strip.start, down.start + strip.stop), across
            developed[strip] = self.as_srgb(self.corrected(light[strip], part))
        return developed, (_counted_from(crop[0], down), _counted_from(crop[1], across))

    def thumbnail(self, light: np.ndarray, side: int) -> np.ndarray:
        """The crop as sRGB, from the means of squares of pixels."""
        rows, columns = self.crop
        height, width = rows.stop - rows.start, columns.stop - columns.start
        step = min(math.ceil(max(height, width) / side), height, width)
        columns = slice(columns.start, columns.stop - width % step)
        lines = []
        for top in range(rows.start, rows.stop - step + 1, step):
            window = slice(top, top + step), columns
            line = self.corrected(light[window], window).mean(axis=0)
            lines.append(line.reshape(-1, step, line.shape[1]).mean(axis=1))
        return self.as_srgb(np.array(lines))

    def as_srgb(self, light: np.ndarray) -> np.ndarray:
        """White does not follow the content, so that the frames of a set stay alike."""
        # All colours are cut off where the first one saturates, or highlights would be pink.
        linear = (np.minimum(light, 1, dtype=np.float32) @ self.colour.to_srgb.T).clip(0, 1)
        exposed = linear * np.float32(self.exposure)
        if self.exposure < 1:
            above_knee = np.maximum(linear - _KNEE, 0) / (1 - _KNEE)
            exposed += (1 - self.exposure) * above_knee**2
        exposed = np.minimum(exposed, 1)
        encoded = np.where(
            exposed > 0.0031308, 1.055 * exposed ** (1 / 2.4) - 0.055, 12.92 * exposed
        )
        return encoded * DEVELOPED_WHITE

    def measure_noise_gain(self, light: np.ndarray) -> None:
        """Compare the differences between near pixels, which noise makes, before and after."""
        down, across = (1 + side // _PAIRS_ALONG_A_SIDE for side in light.shape[:2])
        rows, apart = light[::down], min(2, light.shape[1] - 1)
        right = rows[:, apart::across] + np.float32(_FAINT_STEP)
        left = rows[:, ::across][:, : right.shape[1]]
        before = np.abs(right - left).mean()
        after = np.abs(self.as_srgb(right) - self.as_srgb(left)).mean()
        self.noise_gain = float(after / before) if after and before else float(DEVELOPED_WHITE)

    def _shading(self, window: Window) -> np.ndarray:
        in_sensor = self.geometry.window_in_sensor(window)
        rows, columns = (np.arange(part.start, part.stop) for part in in_sensor)
        gains = np.ones((len(rows), len(columns), len(self.colour.balance)), np.float32)
        for gain_map in self.gain_maps:
            for colour in range(gains.shape[2]):
                if share := gain_map.share_of(colour, self.pattern):
                    plane = colour if self.pattern is None else 0
                    gain = gain_map.at(rows, columns, self.geometry.size, plane)
                    gains[..., colour] *= gain**share
        return self.geometry.upright(gains)


def _common(first: slice, second: slice) -> slice:
    start = max(first.start, second.start)
    return slice(start, max(min(first.stop, second.stop), start))


def _counted_from(outer: slice, inner: slice) -> slice:
    return slice(inner.start - outer.start, inner.stop - outer.start)
