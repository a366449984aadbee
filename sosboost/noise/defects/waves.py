"""Find and subtract interference: a sine wave, at any slant, that lies evenly over a picture.

A weave, a ruling or a printed screen has narrow peaks in the spectrum too. But it has several, or
its strength and its phase change from place to place.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import is_number
from sosboost.compute.strips import strips

_LEAST_SIDE, _SEARCHED_SIDE = 64, 512
_AROUND = 8  # Frequencies on each side, whose median is the ground that a peak must rise from.
_LEAST_HEIGHT = 12.0  # Over that ground. The highest of a million noise values reaches 4.5.
_LEAST_CYCLES = 6  # Across the picture. Anything slower is shading.
_TILES = 4
_MOST_SCATTER = 0.25  # Of the wave's complex amplitude between tiles, over its size.
_WEAKEST, _STRONGEST = 0.15, 6.0  # In sigmas.
_MOST_RIVAL = 0.4  # The next highest peak over the wave's.


class Wave(NamedTuple):
    """The real part of amplitude * exp(2 pi i (down * row + across * column))."""

    down: float
    across: float
    amplitude: complex

    def subtract_from(self, plane: NDArray) -> None:
        columns = self.amplitude * np.exp(2j * np.pi * self.across * np.arange(plane.shape[1]))
        for rows in strips(*plane.shape):
            turns = np.exp(2j * np.pi * self.down * np.arange(rows.start, rows.stop))
            plane[rows] -= np.outer(turns, columns).real


def subtract_wave(plane: NDArray, sigma: float) -> None:
    if wave := strongest_wave(plane, sigma):
        wave.subtract_from(plane)


def wave_size(plane: NDArray, sigma: float) -> float:
    """The amplitude of the strongest wave in a corner of `plane` (H, W), or 0 if it shows none."""
    wave = strongest_wave(plane[:_SEARCHED_SIDE, :_SEARCHED_SIDE], sigma)
    return abs(wave.amplitude) if wave else 0.0


def strongest_wave(plane: NDArray, sigma: float) -> Wave | None:
    from scipy import fft

    height, width = plane.shape
    valid = is_number(plane)
    if min(height, width) < _LEAST_SIDE or not valid.any():
        return None
    values = np.where(valid, plane - plane.mean(where=valid, dtype=float), 0).astype(np.float32)
    tapered = values * np.hanning(height).astype("f4")[:, None] * np.hanning(width).astype("f4")
    sizes = np.abs(fft.fft2(tapered))
    down, across = np.fft.fftfreq(height), np.fft.fftfreq(width)
    radius = np.hypot.outer(down, across)
    # A picture's own spectrum falls with the frequency, so that is weighed in.
    searched = sizes * radius * (radius > _LEAST_CYCLES / min(height, width))
    row, column = map(int, np.unravel_index(searched.argmax(), sizes.shape))
    around = np.arange(-_AROUND, _AROUND + 1)
    near = sizes[np.ix_((row + around) % height, (column + around) % width)]
    peak = searched[row, column]
    for sign in (1, -1):
        searched[np.ix_(sign * (row + around) % height, sign * (column + around) % width)] = 0
    if near.max() <= _LEAST_HEIGHT * np.median(near) or searched.max() > _MOST_RIVAL * peak:
        return None
    frequency = np.array([down[row], across[column]])
    for _ in range(2):  # What is left of the frequency turns the phase from tile to tile.
        tiles = _amplitudes_by_tile(values, *frequency)
        turns = [np.median(np.angle(each[1:] * each[:-1].conj())) for each in (tiles, tiles.T)]
        frequency += np.array(turns) / (2 * np.pi) * _TILES / plane.shape
    amplitudes = _amplitudes_by_tile(values, *frequency)
    amplitude = complex(np.median(amplitudes.real), np.median(amplitudes.imag))
    is_even = np.quantile(np.abs(amplitudes - amplitude), 0.8) < _MOST_SCATTER * abs(amplitude)
    possible = _WEAKEST * sigma < abs(amplitude) < _STRONGEST * sigma
    return Wave(frequency[0], frequency[1], amplitude) if is_even and possible else None


def _amplitudes_by_tile(values: NDArray, down: float, across: float) -> NDArray[np.complex128]:
    def probes(length: int, frequency: float) -> Iterator[tuple[slice, NDArray]]:
        for places in np.array_split(np.arange(length), _TILES):
            taper = np.hanning(len(places))
            turns = np.exp(-2j * np.pi * frequency * places)
            yield slice(places[0], places[-1] + 1), taper / taper.sum() * turns

    amplitudes = []
    for rows, along_rows in probes(values.shape[0], down):
        for columns, along_columns in probes(values.shape[1], across):
            tile = values[rows, columns] - values[rows, columns].mean()
            amplitudes.append(2 * np.einsum("y,yx,x->", along_rows, tile, along_columns))
    return np.reshape(amplitudes, (_TILES, _TILES))
