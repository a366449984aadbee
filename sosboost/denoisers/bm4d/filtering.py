"""Collaborative filtering of groups of cubes: a DCT within each cube, and Haar across them.

A group is laid out as (slice, member, row, lane). A row fills only the first `side` lanes.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.buffers import Floats, Ints, aligned_zeros, whole_vectors
from sosboost.compute.jit import constant, inline, kernel
from sosboost.compute.simd import fma, lane_sum, where_above
from sosboost.compute.spectrum import dct_matrix, dct_variances
from sosboost.compute.vectors import (
    ROW,
    WIDE,
    Vector,
    load_row,
    load_wide,
    peek,
    poke,
    splat_row,
    splat_wide,
    store,
)


class Transform(NamedTuple):
    """Each matrix is indexed [input, output]. The inverse within a slice includes the window."""

    within: Floats
    within_inverse: Floats
    through: Floats
    through_inverse: Floats


@functools.cache
def window_of(side: int) -> Floats:
    return np.kaiser(side, 2.0).astype(np.float32)


@functools.cache
def _transform(depth: int, side: int) -> Transform:
    flat, deep = dct_matrix(side), dct_matrix(depth)
    within = (np.pad(m, [(0, 0), (0, ROW - side)]) for m in (flat.T, flat * window_of(side)))
    return Transform(*(np.ascontiguousarray(m, np.float32) for m in (*within, deep.T, deep)))


def noise_table(
    shape: tuple[int, int], variance: float, spectrum: NDArray | None, shared: float
) -> Floats:
    """(depth, side, lanes): the variance of each coefficient of a cube.

    The share `shared` of the noise is the same in all frames, and so piles up in their mean.
    """
    depth, side = shape
    table = np.ones((depth, side, ROW))
    if spectrum is not None:
        table[..., :side] = dct_variances(spectrum, side)
    table[0] *= 1 + shared * (depth - 1)
    table[1:] *= 1 - shared
    return np.maximum(table * variance, 1e-15).astype(np.float32)


def filter_groups(
    noise: Floats, noisy: Floats, pilot: Floats | None, members: Ints, sizes: Ints, total: Floats,
    corner_weights: Floats,
) -> None:  # fmt: skip
    """Add the filtered cubes of `noisy` (frames, H, W) to `total`, each with its weight.

    With no `pilot`, coefficients whose square is under their entry in `noise` are zeroed. With
    one, they are scaled by pilot^2 / (pilot^2 + noise). A group's mean is always kept.
    """
    depth, side, _ = noise.shape
    buffers = aligned_zeros(3, depth, whole_vectors(members.shape[1] * side * ROW, WIDE))
    _filter_groups(
        noisy, noisy if pilot is None else pilot, pilot is not None, members, sizes, constant(side),
        *_transform(depth, side), noise, buffers, aligned_zeros(side * ROW), total,
        corner_weights,
    )  # fmt: skip


@inline
def _mix_across(matrix: Floats, source: Floats, start: int, side: tuple) -> Vector:
    mixed = peek(source, start) * load_row(matrix, 0)
    for x in range(1, len(side)):
        mixed = fma(peek(source, start + x), load_row(matrix, x * ROW), mixed)
    return mixed


@inline
def _mix_down(matrix: Floats, row: int, rows: Floats, side: tuple) -> Vector:
    mixed = peek(matrix, row) * load_row(rows, 0)
    for y in range(1, len(side)):
        mixed = fma(peek(matrix, y * ROW + row), load_row(rows, y * ROW), mixed)
    return mixed


@inline
def _mix_through(matrix: Floats, source: Floats, length: int, out: Floats) -> None:
    depth, pitch = source.shape
    for start in range(0, length, WIDE):
        for frequency in range(depth):
            mixed = splat_wide(0.0)
            for z in range(depth):
                factor = peek(matrix, z * depth + frequency)
                mixed = fma(factor, load_wide(source, z * pitch + start), mixed)
            store(out, frequency * pitch + start, mixed)


@inline
def _haar_level(group: Floats, size: int, gap: int, side: tuple) -> None:
    """One level of the orthonormal Haar transform across the members; it is its own inverse."""
    scale, area = 0.5**0.5, len(side) * ROW
    for z in range(len(group)):
        first = 0
        while first < size:
            for row in range(len(side)):
                left = z * group.shape[1] + first * area + row * ROW
                a, b = load_row(group, left), load_row(group, left + gap * area)
                store(group, left, (a + b) * scale)
                store(group, left + gap * area, (a - b) * scale)
            first += 2 * gap


@inline
def _transform_slices(
    frames: Floats, corners: Ints, size: int, side: tuple, matrix: Floats, rows: Floats, out: Floats
) -> None:
    for member in range(size):
        for z in range(len(out)):
            corner = peek(corners, member * len(out) + z)
            for y in range(len(side)):
                store(
                    rows, y * ROW, _mix_across(matrix, frames, corner + y * frames.shape[2], side)
                )
            start = z * out.shape[1] + member * len(side) * ROW
            for y in range(len(side)):
                store(out, start + y * ROW, _mix_down(matrix, y, rows, side))


@inline
def _shrink(
    group: Floats, guide: Floats, wiener: bool, size: int, side: tuple, noise: Floats
) -> float:
    """Shrink the coefficients in place, and return the noise variance that is left in them."""
    mean, area = peek(group, 0), len(side) * ROW
    poke(guide, 0, 1e15)
    left = splat_row(0.0)
    for z in range(len(group)):
        for row in range(len(side)):
            start = z * group.shape[1] + row * ROW
            variance = load_row(noise, z * area + row * ROW)
            for member in range(size):
                at = start + member * area
                power = load_row(guide, at) * load_row(guide, at)
                gain = power / (power + variance) if wiener else where_above(power, variance, 1, 0)
                store(group, at, load_row(group, at) * gain)
                left += gain * gain * variance
    poke(group, 0, mean)
    return lane_sum(left)


@kernel
def _filter_groups(
    noisy: Floats, pilot: Floats, wiener: bool, members: Ints, sizes: Ints, side: tuple,
    within: Floats, within_inverse: Floats, through: Floats, through_inverse: Floats, noise: Floats,
    buffers: Floats, rows: Floats, total: Floats, corner_weights: Floats,
) -> None:  # fmt: skip
    group, guide, slices = buffers[0], buffers[1 if wiener else 0], buffers[2]
    depth, area = len(group), len(side) * ROW
    for reference in range(sizes.size):
        corners, size = members[reference], peek(sizes, reference)
        for source in range(2 if wiener else 1):
            _transform_slices(pilot if source else noisy, corners, size, side, within, rows, slices)
            _mix_through(through, slices, size * area, buffers[source])
            gap = 1
            while gap < size:
                _haar_level(buffers[source], size, gap, side)
                gap *= 2
        weight = peek(noise, 0) / _shrink(group, guide, wiener, size, side, noise)
        gap = size // 2
        while gap:
            _haar_level(group, size, gap, side)
            gap //= 2
        _mix_through(through_inverse, group, size * area, slices)
        for member in range(size):
            for z in range(depth):
                corner, start = (
                    peek(corners, member * depth + z),
                    z * group.shape[1] + member * area,
                )
                for y in range(len(side)):
                    store(
                        rows,
                        y * ROW,
                        _mix_across(within_inverse, slices, start + y * ROW, side),
                    )
                for y in range(len(side)):
                    at, row = corner + y * noisy.shape[2], _mix_down(within_inverse, y, rows, side)
                    store(total, at, fma(weight, row, load_row(total, at)))
                poke(corner_weights, corner, peek(corner_weights, corner) + weight)
