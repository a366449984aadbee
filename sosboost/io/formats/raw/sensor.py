"""What a sensor measured, and the levels that turn it into light."""

from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
import rawpy
import tifffile

from sosboost.io.formats import ifd
from sosboost.io.formats.raw import tags
from sosboost.io.formats.raw.tags import Dng

_BAYER = np.array([[0, 1], [1, 2]])
_X_TRANS = np.array(
    [
        [1, 1, 0, 1, 1, 2],
        [1, 1, 2, 1, 1, 0],
        [2, 0, 1, 0, 2, 1],
        [1, 1, 2, 1, 1, 0],
        [1, 1, 0, 1, 1, 2],
        [0, 2, 1, 2, 0, 1],
    ]
)
LOWEST_CLIPPING = 0.75  # LibRaw's default, as a share of the stated white level.
_SAMPLED = 1 << 18  # Pixels.
_PLATEAU, _PLATEAU_SHARE = 0.99, 1e-4


class UnusualSensor(Exception):
    """Only LibRaw knows how to develop this file. The message says why."""


@dataclass(frozen=True)
class Sensor:
    """The part of a sensor that light reaches, as it lies in the camera."""

    samples: np.ndarray  # (height, width, planes)
    pattern: np.ndarray | None  # Of a mosaic: the square that repeats, with 0, 1, 2 for R, G, B.
    black: np.ndarray  # (rows, columns, planes), which repeats
    white: np.ndarray  # (planes,)
    black_by_row: np.ndarray | None = None
    black_by_column: np.ndarray | None = None
    saturation: float = 1.0  # The light from which a sample counts as blown.

    @property
    def size(self) -> tuple[int, int]:
        return self.samples.shape[0], self.samples.shape[1]

    @property
    def colours(self) -> int:
        return self.samples.shape[2] if self.pattern is None else 3

    @property
    def has_floats(self) -> bool:
        return self.samples.dtype.kind == "f"

    def light(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The samples with black at 0 and white at 1. Noise below black is kept."""
        light = self.samples[rows][:, columns].astype(np.float32)
        light -= repeated(self.black.astype(np.float32), rows, columns)
        if self.black_by_row is not None:
            light -= self.black_by_row[rows, None, None]
        if self.black_by_column is not None:
            light -= self.black_by_column[columns, None]
        light /= self.span().astype(np.float32)
        return light if self.has_floats else np.minimum(light, 1, out=light)

    def span(self) -> np.ndarray:
        """For each plane, from its highest black to white."""
        return self.white - self._highest_black()

    def darkest(self) -> float:
        """The light that all but one in 10,000 samples reach, so that dead pixels do not count."""
        height, width = self.size
        rows = np.arange(
            0, height, 1 + 6 * (height * width // _SAMPLED // 6)
        )  # All rows of a pattern.
        return float(np.quantile(self.light(rows, np.arange(width)), 1e-4))

    def brightest(self) -> float:
        """The sensor's white, unless it has floats that pass it."""
        if not self.has_floats:
            return 1.0
        return max(float(((self.samples.max() - self.black.min()) / self.span()).max()), 1.0)

    def _highest_black(self) -> np.ndarray:
        deltas = (one for one in (self.black_by_row, self.black_by_column) if one is not None)
        return self.black.max(axis=(0, 1)) + sum(one.max() for one in deltas)


def repeated(cell: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """These rows and columns of a plane that is tiled with `cell`."""
    return cell[:, columns % cell.shape[1]][rows % cell.shape[0]]


def sensor_in(raw: Any, dng: Dng, file: BinaryIO, bad_value: int | None) -> Sensor:
    """Raises `UnusualSensor`."""
    if raw.num_colors not in (1, 3):
        raise UnusualSensor(f"its sensor has {raw.num_colors} colours")
    if raw.sizes.pixel_aspect != 1:
        raise UnusualSensor("its pixels are not square")
    sensor = _as_dng_states(raw, dng, file) if dng.sensor else _as_libraw_finds(raw, file)
    if not (sensor.samples.size and (sensor.span() > 0).all()):
        raise ValueError("it has no pixels, or its white level is not above its black level")
    if sensor.pattern is not None and not _is_bayer_or_x_trans(sensor.pattern):
        raise UnusualSensor("its mosaic is neither Bayer nor X-Trans")
    if sensor.has_floats:
        return replace(sensor, samples=np.nan_to_num(sensor.samples, posinf=1, neginf=0))
    if bad_value is not None and sensor.pattern is not None:
        _fill_in(sensor.samples[..., 0], bad_value, len(sensor.pattern))
    return _with_true_white(sensor)


def _as_libraw_finds(raw: Any, file: BinaryIO) -> Sensor:
    sizes = raw.sizes
    if raw.raw_type != rawpy.RawType.Flat:
        raise UnusualSensor("it holds neither a mosaic nor a DNG's plain values")
    if b"IIII" in (head := ifd.read_exactly(file, 0, 32)) or b"MMMM" in head:
        raise UnusualSensor("its values need Phase One's own calibration")
    samples = raw.raw_image_visible[..., None].copy()
    # LibRaw gives a slanted sensor the size of the square that holds it.
    if samples.shape[:2] != (sizes.height, sizes.width) or sizes.height == sizes.width - 1:
        raise UnusualSensor("its pixels lie on a slanted grid")
    period = range(len(raw.raw_pattern))
    sites = np.array(
        [
            [raw.raw_color(sizes.top_margin + y, sizes.left_margin + x) for x in period]
            for y in period
        ]
    )
    if raw.num_colors == 1:
        sites, pattern = np.zeros((1, 1), int), None
    else:
        pattern = np.where(sites == 3, 1, sites)  # LibRaw counts the second green apart.
    black = np.array(raw.black_level_per_channel, float)[sites][..., None]
    return Sensor(samples, pattern, black, np.array([raw.white_level], float))


def _as_dng_states(raw: Any, dng: Dng, file: BinaryIO) -> Sensor:
    """LibRaw only decodes. It would move an odd corner, and misread the black of LinearRaw."""
    own = dng.sensor
    height, width = (tags.whole_number(own, code) for code in (tags.HEIGHT, tags.WIDTH))
    planes = tags.whole_number(own, tags.SAMPLES, 1)
    is_mosaic = tags.whole_number(own, ifd.PHOTOMETRIC) == tags.CFA
    if is_mosaic and (planes != 1 or tags.whole_number(own, tags.CFA_LAYOUT, 1) != 1):
        raise UnusualSensor("its pixels lie on a slanted grid")
    if tags.whole_number(own, tags.SAMPLE_FORMAT) == tags.FLOATS:
        stored, most = _floats_in(file, dng).reshape(height, width, planes), 1
    else:
        stored = np.atleast_3d(raw.raw_image)[:height, :width, :planes]
        most = raw.white_level
    if stored.shape != (height, width, planes):
        raise UnusualSensor("it holds several raw images")
    top, left, bottom, right = ifd.numbers(own, tags.ACTIVE_AREA) or (0, 0, height, width)
    samples = stored[top:bottom, left:right].copy()
    if tags.whole_number(own, tags.COMPRESSION) == tags.LOSSY_JPEG:
        # LibRaw has applied the file's curve, whose values run to 16 bits.
        black, white = np.zeros((1, 1, planes)), np.full(planes, 65535.0)
        return Sensor(samples, _pattern_in(own) if is_mosaic else None, black, white)
    cell = ifd.numbers(own, tags.BLACK_REPEAT) or (1, 1)
    black = tags.reals(own, tags.BLACK, [0])
    if black.size not in (1, cell[0] * cell[1] * planes):
        raise ValueError("its black level has the wrong number of values")
    return Sensor(
        samples,
        _pattern_in(own) if is_mosaic else None,
        black.reshape((1, 1, 1) if black.size == 1 else (*cell, planes)),
        np.resize(tags.reals(own, tags.WHITE, [most]), planes),
        _black_deltas(own, tags.BLACK_BY_ROW, samples.shape[0]),
        _black_deltas(own, tags.BLACK_BY_COLUMN, samples.shape[1]),
    )


def _pattern_in(own: list[ifd.Tag]) -> np.ndarray:
    size, colours = ifd.numbers(own, tags.CFA_SIZE), ifd.numbers(own, tags.CFA_PATTERN)
    if len(size) != 2 or size[0] * size[1] != len(colours):
        raise UnusualSensor("it does not state its mosaic")
    return np.reshape(colours, size)


def _black_deltas(own: list[ifd.Tag], code: int, length: int) -> np.ndarray | None:
    deltas = tags.reals(own, code)
    if 0 < deltas.size < length:
        raise ValueError("its black level has the wrong number of values")
    return deltas[:length].astype(np.float32) if deltas.size else None


def _floats_in(file: BinaryIO, dng: Dng) -> np.ndarray:
    """LibRaw would cut them to 14 bits."""
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        first = tiff.pages.first
        return [first, *(first.pages or ())][dng.sensor_at].asarray().astype(np.float32)


def _is_bayer_or_x_trans(pattern: np.ndarray) -> bool:
    shifted = (
        np.roll(known, shift, (0, 1))
        for known in (_BAYER, _X_TRANS)
        for shift in np.ndindex(known.shape)
    )
    return any(np.array_equal(pattern, one) for one in shifted)


def _fill_in(mosaic: np.ndarray, bad_value: int, period: int) -> None:
    """Give each bad sample the mean of the four sound ones at its place in the next squares."""
    rows, columns = np.nonzero(mosaic == bad_value)
    total, count = np.zeros(len(rows)), np.zeros(len(rows))
    for down, across in (-period, 0), (period, 0), (0, -period), (0, period):
        y, x = rows + down, columns + across
        inside = (y >= 0) & (y < mosaic.shape[0]) & (x >= 0) & (x < mosaic.shape[1])
        values = mosaic[np.where(inside, y, rows), np.where(inside, x, columns)]
        total += np.where(values == bad_value, 0, values)
        count += values != bad_value
    mosaic[rows, columns] = np.where(count, np.rint(total / np.maximum(count, 1)), bad_value)


def clipping_level(samples: np.ndarray, white: float) -> int | None:
    """Where a sensor clips, if that is below its stated white. Such highlights would be pink."""
    peak = int(samples.max())
    if not LOWEST_CLIPPING * white < peak < white:
        return None
    at_the_peak = np.count_nonzero(samples >= int(_PLATEAU * peak))
    return peak if at_the_peak > max(_PLATEAU_SHARE * samples.size, 4) else None


def _with_true_white(sensor: Sensor) -> Sensor:
    if not (peak := clipping_level(sensor.samples, sensor.white.min())):
        return sensor
    lowered = replace(sensor, white=np.full_like(sensor.white, peak), saturation=_PLATEAU)
    return lowered if (lowered.span() > 0).all() else sensor
