"""The corrections that a DNG asks of its developer, and LibRaw leaves undone."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sosboost.io.formats import ifd
from sosboost.io.formats.raw import tags
from sosboost.io.formats.raw.tags import Dng

_BAD_VALUE, _BAD_PLACES, _POLYNOMIAL, _GAIN_MAP = 4, 5, 8, 9
_GAIN_MAP_FIELDS = struct.Struct(">10I4dI")
_OPTIONAL = 1  # A flag.
_PURPOSES = {
    1: "correction of distortion",
    2: "correction of distortion",
    3: "correction of vignetting",
    _BAD_VALUE: "repair of bad pixels",
    _BAD_PLACES: "repair of bad pixels",
    6: "trimming of the edges",
    7: "curve for the sensor's values",
    _POLYNOMIAL: "curve for the sensor's values",
    _GAIN_MAP: "correction of shading",
    10: "correction of banding",
    11: "correction of banding",
    12: "correction of banding",
    13: "correction of banding",
    14: "correction of distortion",
}


class _Axis(NamedTuple):
    """How a gain map lies along the rows or the columns."""

    covered: range
    origin: float  # Of its grid, as a share of the picture's side, like the step.
    step: float

    def on_grid(self, pixels: np.ndarray, length: int) -> np.ndarray:
        return ((pixels + 0.5) / length - self.origin) / (self.step or 1)

    def covers(self, pixels: np.ndarray) -> np.ndarray:
        """A map for every second sample also holds for the colours that are made from them."""
        reach = self.covered.step - 1
        return (self.covered.start - reach <= pixels) & (pixels < self.covered.stop + reach)

    def sites(self, period: int) -> np.ndarray:
        """Where in a repeating pattern the pixels that it addresses fall."""
        return np.array(self.covered[:period], int) % period


class GainMap(NamedTuple):
    """Brightens the sensor's values where the lens darkens them."""

    down: _Axis
    across: _Axis
    planes: range
    gains: np.ndarray  # (rows, columns, planes)

    @classmethod
    def of(cls, fields: bytes) -> "GainMap":
        values = _GAIN_MAP_FIELDS.unpack_from(fields)
        top, left, bottom, right, first, count, row_pitch, column_pitch = values[:8]
        rows, columns, row_step, column_step, row_origin, column_origin, planes = values[8:]
        gains = np.frombuffer(fields, ">f4", rows * columns * planes, _GAIN_MAP_FIELDS.size)
        if not (gains.size and np.isfinite(values).all() and np.isfinite(gains).all()):
            raise ValueError("its correction of shading holds no numbers")
        return cls(
            _Axis(range(top, bottom, row_pitch or 1), row_origin, row_step),
            _Axis(range(left, right, column_pitch or 1), column_origin, column_step),
            range(first, first + count),
            gains.reshape(rows, columns, planes).astype(np.float32).clip(0),
        )

    def share_of(self, colour: int, pattern: np.ndarray | None) -> float:
        """How many of a colour's samples it addresses. A mosaic's two greens have a map each."""
        if pattern is None:
            return (colour in self.planes) / (self.down.covered.step * self.across.covered.step)
        period = len(pattern)
        addressed = np.zeros(pattern.shape, bool)
        addressed[np.ix_(self.down.sites(period), self.across.sites(period))] = 0 in self.planes
        return float(addressed[pattern == colour].mean())

    def at(
        self, rows: np.ndarray, columns: np.ndarray, size: tuple[int, int], plane: int
    ) -> np.ndarray:
        grid = self.gains[..., min(plane - self.planes.start, self.gains.shape[2] - 1)]
        by_row = _interpolated(grid, self.down.on_grid(rows, size[0]))
        gain = _interpolated(by_row.T, self.across.on_grid(columns, size[1])).T
        gain[~self.down.covers(rows)] = 1
        gain[:, ~self.across.covers(columns)] = 1
        return gain


class Corrections(NamedTuple):
    """Those that are made, and in words those that are not."""

    gain_maps: list[GainMap]
    bad_value: int | None  # It marks the samples that the sensor failed to measure.
    dropped: list[str]  # These address the mosaic, so no output keeps them.
    required: list[str]  # Those of `dropped` without which a DNG would be wrong.
    deferred: list[str]  # These follow demosaicing, so a DNG passes them on to the editor.


def corrections_in(dng: Dng) -> Corrections:
    gain_maps, bad_value, dropped, required, deferred = [], None, [], [], []
    is_lossy = tags.whole_number(dng.sensor, tags.COMPRESSION) == tags.LOSSY_JPEG
    for code, opcode, flags, fields in _opcodes_in(dng):
        purpose = _PURPOSES.get(opcode, f"correction of an unknown kind (opcode {opcode})")
        if code == tags.OPCODES_ON_COLOURS:
            deferred.append(purpose)
        elif (code, opcode) == (tags.OPCODES_ON_LINEAR_VALUES, _GAIN_MAP):
            gain_maps.append(GainMap.of(fields))
        elif opcode == _BAD_VALUE:
            bad_value = int.from_bytes(fields[:4])
        elif opcode == _POLYNOMIAL and is_lossy:
            continue  # LibRaw applies it as it decodes.
        else:
            dropped.append(purpose)
            if opcode != _BAD_PLACES and not flags & _OPTIONAL:
                required.append(purpose)
    return Corrections(gain_maps, bad_value, dropped, required, deferred)


def _opcodes_in(dng: Dng) -> Iterator[tuple[int, int, int, bytes]]:
    """The list that each opcode is in, its number, its flags and its fields."""
    lists = tags.OPCODES_ON_STORED_VALUES, tags.OPCODES_ON_LINEAR_VALUES, tags.OPCODES_ON_COLOURS
    for code in lists:
        tag, start = ifd.find(dng.sensor, code), 4
        while tag and start + 16 <= len(tag.data):
            opcode, _, flags, size = struct.unpack_from(">4I", tag.data, start)
            yield code, opcode, flags, tag.data[start + 16 : start + 16 + size]
            start += 16 + size


def _interpolated(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The rows of `table` at fractional places. Beyond its ends, the last row holds."""
    places = places.clip(0, len(table) - 1)
    below = places.astype(int)
    share = (places - below).astype(np.float32)[:, None]
    return table[below] * (1 - share) + table[np.minimum(below + 1, len(table) - 1)] * share
