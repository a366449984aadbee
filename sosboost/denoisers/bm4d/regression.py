"""Estimate each patch of a group as a weighted sum of all its noisy patches.

The weights are those of NL-Ridge (Herbreteau and Kervrann, 2022): the ones that would best give
back a pilot's patches, were noise added to them. So a patch draws on the members that explain it,
and on no others. A transform across the group would mix in those that are hidden or have moved.

Matrices are flat, with a row for each member. A group that is not full is padded with zeros.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.buffers import Floats, Ints, aligned_zeros
from sosboost.compute.jit import inline, kernel
from sosboost.compute.matmul import PANEL
from sosboost.compute.simd import fma, lane_sum, transpose
from sosboost.compute.spectrum import FREQUENCIES, dct_matrix, dct_variances
from sosboost.compute.vectors import ROW, load_row, peek, poke, splat_row, store, vectors_of
from sosboost.denoisers.bm4d.filtering import window_of

PATCH = ROW
_AREA = PATCH * PATCH
_load_panel, _splat_panel = vectors_of(PANEL)
_load_area, _splat_area = vectors_of(_AREA)
_LAGS = 16  # Patches this far apart, down or across, have no noise in common.
# Raising the diagonal keeps the inverse sound in 32 bits. Beside detail of several hundred sigmas,
# it leaves some of the noise.
_DIAGONAL = 1 + 1e-5
_BASES = np.array([dct_matrix(PATCH).T, dct_matrix(PATCH)], np.float32, order="C")
_WINDOW = np.outer(window_of(PATCH), window_of(PATCH))


class PatchNoise(NamedTuple):
    """Covariances are in units of a pixel's variance, which is `sigma` squared."""

    sigma: float
    by_offset: Floats
    """The covariance of two pixels of one frame. For white noise it is 1x1."""
    shared: float
    """The share of that which holds between frames too."""
    by_frequency: Floats
    """The variance of each DCT coefficient of a patch."""


def patch_noise(variance: float, spectrum: NDArray | None, shared: float) -> PatchNoise:
    by_offset, by_frequency = np.ones((1, 1)), np.ones(_AREA)
    if spectrum is not None:
        lags = np.arange(_LAGS)
        # A triangular taper keeps the covariances of any set of patches positive definite.
        waves = np.cos(np.outer(lags, FREQUENCIES)) * (1 - lags / _LAGS)[:, None]
        by_offset = waves @ spectrum @ waves.T / spectrum.sum()
        by_frequency = dct_variances(spectrum, PATCH).ravel() / spectrum.mean()
        variance *= spectrum.mean()
    tables = by_offset.astype(np.float32), np.maximum(by_frequency, 1e-9).astype(np.float32)
    return PatchNoise(max(float(variance), 1e-15) ** 0.5, tables[0], float(shared), tables[1])


def regress_groups(
    noise: PatchNoise, noisy: Floats, pilot: Floats, members: Ints, sizes: Ints, total: Floats,
    corner_weights: Floats,
) -> None:  # fmt: skip
    """Add the estimated patches of `noisy` (frames, H, W) to `total`, each with its weight.

    `members` (references, group, 1) holds flat corners, of which the first `sizes` count. A group
    has room for 32 or 64.
    """
    group = members.shape[1]
    _regress_groups(
        noisy, pilot, members, sizes, *noise, _BASES, _WINDOW, aligned_zeros(3, group, _AREA),
        aligned_zeros(3, group, group), aligned_zeros(group, ROW), aligned_zeros(ROW, group),
        aligned_zeros(5, _AREA), np.empty((3, group), np.int32), total, corner_weights,
    )  # fmt: skip


@inline
def _gather(
    frames: Floats, corners: Ints, size: int, scale: float, patches: Floats, mean: Floats
) -> None:
    """Fill `mean`, and `patches` with what each differs from it."""
    for row in range(PATCH):
        down, summed = row * frames.shape[2], splat_row(0.0)
        for member in range(size):
            summed += load_row(frames, peek(corners, member) + down)
        summed = summed * (1 / size)
        store(mean, row * PATCH, summed * scale)
        for member in range(size):
            own = load_row(frames, peek(corners, member) + down)
            store(patches, member * _AREA + row * PATCH, (own - summed) * scale)
    for member in range(size, len(patches)):
        store(patches, member * _AREA, _splat_area(0.0))


@inline
def _transpose(patches: Floats, out: Floats) -> None:
    group = len(patches)
    for member in range(0, group, ROW):
        for pixel in range(0, _AREA, ROW):
            at = member * _AREA + pixel
            block = transpose((
                load_row(patches, at), load_row(patches, at + _AREA),
                load_row(patches, at + 2 * _AREA), load_row(patches, at + 3 * _AREA),
                load_row(patches, at + 4 * _AREA), load_row(patches, at + 5 * _AREA),
                load_row(patches, at + 6 * _AREA), load_row(patches, at + 7 * _AREA),
            ))  # fmt: skip
            for row in range(ROW):
                store(out, (pixel + row) * group + member, block[row])


@inline
def _add_product(left: Floats, right: Floats, out: Floats) -> None:
    """Four rows at a time, so that no sum waits for its last step."""
    (rows, inner), pitch = left.shape, out.shape[1]
    for row in range(0, rows, 4):
        for column in range(0, pitch, PANEL):
            at = row * pitch + column
            a, b = _load_panel(out, at), _load_panel(out, at + pitch)
            c, d = _load_panel(out, at + 2 * pitch), _load_panel(out, at + 3 * pitch)
            for k in range(inner):
                run, own = _load_panel(right, k * pitch + column), row * inner + k
                a = fma(peek(left, own), run, a)
                b = fma(peek(left, own + inner), run, b)
                c = fma(peek(left, own + 2 * inner), run, c)
                d = fma(peek(left, own + 3 * inner), run, d)
            store(out, at, a)
            store(out, at + pitch, b)
            store(out, at + 2 * pitch, c)
            store(out, at + 3 * pitch, d)


@inline
def _clear(matrix: Floats) -> None:
    for at in range(0, matrix.size, PANEL):
        store(matrix, at, _splat_panel(0.0))


@inline
def _copy(source: Floats, start: int, count: int, out: Floats, to: int) -> None:
    for at in range(0, count, PANEL):
        store(out, to + at, _load_panel(source, start + at))


@inline
def _eliminate(rows: Floats, pivot: int, column: int) -> None:
    """One step of Gauss-Jordan elimination. The inverse's column takes the cleared one's place."""
    side = rows.shape[1]
    own = pivot * side
    scale = np.float32(1) / peek(rows, own + column)
    for row in range(0, rows.size, side):
        if row != own:
            factor = -peek(rows, row + column) * scale
            for at in range(0, side, PANEL):
                mixed = fma(factor, _load_panel(rows, own + at), _load_panel(rows, row + at))
                store(rows, row + at, mixed)
            poke(rows, row + column, factor)
    for at in range(own, own + side, PANEL):
        store(rows, at, _load_panel(rows, at) * scale)
    poke(rows, own + column, scale)


@inline
def _invert(matrix: Floats, columns: Floats, rows: Floats) -> None:
    """Gauss-Jordan in place, eight rows at a time. Being positive definite, it needs no swaps."""
    side = len(matrix)
    for first in range(0, side, ROW):
        _copy(matrix, first * side, rows.size, rows, 0)
        for row in range(side):
            store(columns, row * ROW, 0 - load_row(matrix, row * side + first))
            store(matrix, row * side + first, splat_row(0.0))
        for pivot in range(ROW):
            _eliminate(rows, pivot, first + pivot)
        _add_product(columns, rows, matrix)
        _copy(rows, 0, rows.size, matrix, first * side)


@inline
def _covariances(
    frames: Floats, corners: Ints, size: int, by_offset: Floats, shared: float, places: Ints,
    out: Floats,
) -> float:  # fmt: skip
    """Fill `out` with the covariances of the members' noise; return the variance of their mean."""
    group, lags, (_, height, width) = len(out), len(by_offset), frames.shape
    _clear(out)
    summed = float(size)
    for one in range(size if lags > 1 or shared else 0):
        line, x = divmod(np.uint32(peek(corners, one)), np.uint32(width))
        places[0, one], places[1, one] = divmod(line, np.uint32(height))
        places[2, one] = x
        for other in range(one):
            down = abs(peek(places, group + one) - peek(places, group + other))
            across = abs(peek(places, 2 * group + one) - peek(places, 2 * group + other))
            if max(down, across) < lags:
                same = peek(places, one) == peek(places, other)
                value = peek(by_offset, down * lags + across) * np.float32(1 if same else shared)
                poke(out, one * group + other, value)
                poke(out, other * group + one, value)
                summed += 2 * value
    for one in range(group):
        poke(out, one * group + one, 1)
    return max(summed, 1) / size**2


@inline
def _change_basis(basis: Floats, patch: Floats, rows: Floats, out: Floats) -> None:
    for y in range(0, _AREA, PATCH):
        mixed = splat_row(0.0)
        for x in range(PATCH):
            mixed = fma(peek(patch, y + x), load_row(basis, x * PATCH), mixed)
        store(rows, y, mixed)
    for row in range(PATCH):
        mixed = splat_row(0.0)
        for y in range(0, _AREA, PATCH):
            mixed = fma(peek(basis, y + row), load_row(rows, y), mixed)
        store(out, row * PATCH, mixed)


@inline
def _shrink(
    patch: Floats, guide: Floats, variance: float, by_frequency: Floats, bases: Floats, work: Floats
) -> None:
    """A Wiener filter in the DCT, in place. It keeps the patch's brightness."""
    rows, own, piloting = work[0], work[1], work[2]
    _change_basis(bases[0], patch, rows, own)
    _change_basis(bases[0], guide, rows, piloting)
    poke(piloting, 0, 1e15)
    power = _load_area(piloting, 0) * _load_area(piloting, 0)
    gain = power / fma(variance / _AREA, _load_area(by_frequency, 0), power)
    store(own, 0, _load_area(own, 0) * gain)
    _change_basis(bases[1], own, rows, patch)


@kernel
def _regress_groups(
    noisy: Floats, pilot: Floats, members: Ints, sizes: Ints, sigma: float, by_offset: Floats,
    shared: float, by_frequency: Floats, bases: Floats, window: Floats, patches: Floats,
    squares: Floats, columns: Floats, rows: Floats, singles: Floats, places: Ints, total: Floats,
    corner_weights: Floats,
) -> None:  # fmt: skip
    own, guide, removed = patches[0], patches[1], patches[2]
    inverse, covariances = squares[0], squares[1]
    mean, guide_mean, group = singles[0], singles[1], len(own)
    independent = by_offset.size == 1 and shared == 0
    removal = inverse if independent else squares[2]
    # In these units the noise of a whole patch has a power of one.
    unit = np.float32(sigma * PATCH)
    for reference in range(sizes.size):
        corners, size = members[reference], np.intp(peek(sizes, reference))
        _gather(noisy, corners, size, 1 / unit, own, mean)
        _gather(pilot, corners, size, 1 / unit, guide, guide_mean)
        of_mean = _covariances(noisy, corners, size, by_offset, shared, places, covariances)
        _copy(covariances, 0, inverse.size, inverse, 0)
        _transpose(guide, removed)
        _add_product(guide, removed, inverse)
        for at in range(0, inverse.size, group + 1):
            poke(inverse, at, peek(inverse, at) * _DIAGONAL)
        _invert(inverse, columns, rows)
        if not independent:
            _clear(removal)
            _add_product(covariances, inverse, removal)
        _clear(removed)
        _add_product(removal, own, removed)
        _shrink(mean, guide_mean, of_mean, by_frequency, bases, singles[2:])
        for member in range(size):
            # A patch counts by the inverse of the noise that is left in it.
            squared = splat_row(0.0)
            for at in range(member * group, (member + 1) * group, ROW):
                squared = fma(load_row(removal, at), load_row(removal, at), squared)
            left = lane_sum(squared) + 1 - 2 * peek(removal, member * group + member)
            corner, weight = peek(corners, member), np.float32(1 / (max(left, 0) + of_mean))
            for row in range(PATCH):
                at, to = member * _AREA + row * PATCH, corner + row * noisy.shape[2]
                pixels = load_row(mean, row * PATCH) + load_row(own, at) - load_row(removed, at)
                share = load_row(window, row * PATCH) * (weight * unit)
                store(total, to, fma(share, pixels, load_row(total, to)))
            poke(corner_weights, corner, peek(corner_weights, corner) + weight)
