"""What a DNG asks of its developer, and LibRaw leaves undone."""

import struct
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from sosboost.io.formats import ifd
from sosboost.io.formats.refusals import unsupported

_COMPRESSION, _BASELINE_EXPOSURE = 259, 50730
_OPCODES_BEFORE, _OPCODES_ON_LINEAR_VALUES, _OPCODES_AFTER = 51008, 51009, 51022
_JPEG_XL = 52546
_GAIN_MAP = 9
_GAIN_MAP_FIELDS = struct.Struct(">10I4dI")
_CORRECTIONS = dict.fromkeys((1, 2, 14), "distortion") | {3: "vignetting", _GAIN_MAP: "shading"}
_CORRECTIONS |= dict.fromkeys((4, 5), "bad pixels")
_MOST_STOPS = 10  # Any more is damage.


class Recipe(NamedTuple):
    is_dng: bool = False
    exposure: float = 1.0  # a factor
    gain_maps: tuple[bytes, ...] = ()
    ignored: tuple[str, ...] = ()  # the faults that its other opcodes would correct


def recipe_in(file: BinaryIO) -> Recipe:
    first, sensor = ifd.first_tags(file), ifd.sensor_tags(file)
    if not (ifd.find(first, ifd.DNG_VERSION) and sensor):
        return Recipe()
    if ifd.numbers(sensor, _COMPRESSION) == (_JPEG_XL,):
        way_out = "develop it to a 16-bit TIFF, or save it as an uncompressed DNG"
        raise unsupported("DNG with JPEG XL compression", way_out)
    numerator, denominator, *_ = (*ifd.numbers(first, _BASELINE_EXPOSURE), 0, 0)
    stops = numerator / denominator if denominator else 0
    gain_maps, ignored = [], []
    for code in (_OPCODES_BEFORE, _OPCODES_ON_LINEAR_VALUES, _OPCODES_AFTER):
        for opcode, fields in _opcodes_in(sensor, code):
            if (code, opcode) == (_OPCODES_ON_LINEAR_VALUES, _GAIN_MAP):
                gain_maps.append(fields)
            else:
                ignored.append(_CORRECTIONS.get(opcode, "other faults"))
    exposure = 2.0**stops if abs(stops) <= _MOST_STOPS else 1.0
    return Recipe(True, exposure, tuple(gain_maps), tuple(dict.fromkeys(ignored)))


def _opcodes_in(tags: list[ifd.Tag], code: int) -> Iterator[tuple[int, bytes]]:
    tag, start = ifd.find(tags, code), 4
    while tag and start + 16 <= len(tag.data):
        opcode, _, _, size = struct.unpack_from(">4I", tag.data, start)
        yield opcode, tag.data[start + 16 : start + 16 + size]
        start += 16 + size


def apply_gain_map(raw: Any, fields: bytes, white: int) -> None:
    """Brighten the sensor's values where the lens darkens them, up to `white`."""
    top, left, bottom, right, first, count, down, across, *grid = _GAIN_MAP_FIELDS.unpack_from(
        fields
    )
    rows, columns, row_step, column_step, row_origin, column_origin, planes = grid
    gains = np.frombuffer(fields, ">f4", rows * columns * planes, _GAIN_MAP_FIELDS.size)
    gains = gains.reshape(rows, columns, planes).astype(np.float32)
    image = np.atleast_3d(raw.raw_image_visible)
    blacks = np.array(raw.black_level_per_channel, np.float32)
    height, width, samples = image.shape
    area = slice(top, bottom, down), slice(left, right, across)
    at_rows = _on_grid(np.arange(height)[area[0]], height, row_origin, row_step)
    at_columns = _on_grid(np.arange(width)[area[1]], width, column_origin, column_step)
    for plane in range(first, min(first + count, samples)):
        own = gains[..., min(plane - first, planes - 1)]
        gain = _interpolated(_interpolated(own.T, at_columns).T, at_rows)
        black = blacks[raw.raw_colors_visible[area] if samples == 1 else plane]
        values = image[(*area, plane)]
        values[...] = np.rint((values - black) * gain + black).clip(0, white)


def _on_grid(pixels: np.ndarray, length: int, origin: float, step: float) -> np.ndarray:
    return ((pixels + 0.5) / length - origin) / (step or 1)


def _interpolated(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The rows of `table` at fractional places. Beyond its ends, the last row holds."""
    places = places.clip(0, len(table) - 1)
    below = places.astype(int)
    share = (places - below).astype(np.float32)[:, None]
    return table[below] * (1 - share) + table[np.minimum(below + 1, len(table) - 1)] * share
