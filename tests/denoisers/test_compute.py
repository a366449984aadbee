"""The shared kernels, each against NumPy."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import convolve2d

from sosboost.compute import simd, sliding
from sosboost.compute.cpu import LANES
from sosboost.compute.jit import constant
from sosboost.compute.matmul import PANEL, multiply, pack, pack_rounded, product, rounded_rows
from sosboost.compute.patches import corners_of, coverage, gather, scatter
from sosboost.compute.ranking import smallest
from sosboost.compute.table import Table
from sosboost.compute.tiles import blend, tiles_of
from sosboost.compute.vectors import load, splat, store

GUARD = 64


def floats(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def guarded(array):
    """A copy of `array` between NaNs, and the NaNs."""
    buffer = np.full(array.size + 2 * GUARD, np.nan, np.float32)
    inner = buffer[GUARD:-GUARD].reshape(array.shape)
    inner[...] = array
    return inner, (buffer[:GUARD], buffer[-GUARD:])


@numba.njit
def _exp2(values):
    for at in range(0, values.size, LANES):
        store(values, at, simd.exp2(load(values, at)))


@numba.njit
def _smallest(keys, wanted, limit, scratch):
    return smallest(keys, wanted, limit, scratch)


@numba.njit
def _run_sums(values, run, down, along):
    above = beside = sliding.empty_memory(run, splat(0.0))
    for at in range(0, values.size, LANES):
        sums, above = sliding.sum_down(above, load(values, at))
        store(down, at, sums)
        sums, beside = sliding.sum_along(beside, load(values, at))
        store(along, at, sums)


@pytest.mark.parametrize("length", [1, 2, 7, 9, 15])
def test_sliding_sums_are_convolutions(length):
    values = floats(40, LANES)
    down, along = np.empty((2, *values.shape), np.float32)
    _run_sums(values, constant(length), down, along)
    np.testing.assert_allclose(down, convolve2d(values, np.ones((length, 1)))[:40], atol=1e-5)
    expected = np.convolve(values.ravel(), np.ones(length))[: values.size]
    np.testing.assert_allclose(along.ravel(), expected, atol=1e-5)


def test_exp2_has_five_digits():
    exponents = np.linspace(-100, 20, 4096, dtype=np.float32)
    values = exponents.copy()
    _exp2(values)
    np.testing.assert_allclose(values, 2.0 ** exponents.astype(float), rtol=1e-5)


@given(st.integers(1, 25), st.integers(1, 64), st.integers(0, 2000), st.booleans())
def test_smallest_sorts_like_numpy(blocks, wanted, limit, clustered):
    keys = 1 + np.random.default_rng(blocks).permutation(64 * blocks).astype(np.float32)
    if clustered:  # All the small keys in one class, where the bound is at its loosest.
        keys = np.sort(keys).reshape(64, blocks).T.copy().ravel()
    expected = np.sort(keys[keys <= limit])[:wanted]
    scratch, guards = guarded(np.zeros((2, keys.size + 64)))
    count = _smallest(keys, wanted, float(limit), scratch)
    np.testing.assert_array_equal(keys[:count], expected)
    assert np.isnan(guards).all()


@given(st.integers(1, 110), st.integers(1, 90), st.integers(1, 40))
def test_product_equals_matmul(rows, depth, columns):
    left, right = floats(rows, depth), floats(depth, columns, seed=1)
    np.testing.assert_allclose(product(left, pack(right))[:, :columns], left @ right, atol=1e-4)


@given(st.integers(1, 90), st.integers(1, 40), st.sampled_from([0, 1e-6, 1, 1e9]))
def test_a_product_in_integers_has_four_digits(depth, columns, size):
    right = floats(depth, columns, seed=1)
    right /= np.linalg.norm(right, axis=0)
    # Rows along a column, and against one, make the largest sums that there can be.
    left = np.zeros((22, 96), np.float32)
    left[:, :depth] = size * np.vstack([floats(20, depth), right[:, 0], -right[:, 0]])
    pairs, factors = rounded_rows(left)
    found = product(pairs, pack_rounded(right))[:, :columns] * factors[:, None]
    errors = np.abs(found - left[:, :depth] @ right)
    assert (errors <= 1e-4 * np.linalg.norm(left, axis=1, keepdims=True)).all()


def test_multiply_takes_rows_by_index_and_stays_in_its_buffer():
    left, right, rows = floats(9, 5), floats(5, 16, seed=1), np.array([8, 0, 8, 3, 1, 2, 7], "i4")
    out, guards = guarded(np.zeros((12, PANEL)))
    multiply(guarded(left)[0], rows, pack(right), out)
    np.testing.assert_allclose(out[:7, :16], left[rows] @ right, atol=1e-5)
    assert np.isnan(guards).all()


@pytest.mark.parametrize("patch", [2, 5, 8, 9, 11, 16])
@pytest.mark.parametrize("spare", [(0, 0), (3, 6)])
def test_gather_and_scatter(patch, spare):
    plane = guarded(floats(patch + spare[0], patch + spare[1]))[0]
    corners = corners_of(np.arange(spare[0] + 1), np.arange(spare[1] + 1), plane.shape[1])
    windows = np.lib.stride_tricks.sliding_window_view(plane, (patch, patch)).reshape(-1, patch**2)
    dirty, guards = guarded(np.full((len(corners), -(-(patch**2) // LANES) * LANES), np.nan))
    patches, means = gather(plane, corners, patch, dirty)
    np.testing.assert_allclose(means, windows.mean(axis=1), atol=1e-6)
    np.testing.assert_allclose(patches[:, : patch**2], windows - means[:, None], atol=1e-6)
    assert not patches[:, patch**2 :].any()
    assert np.isnan(guards).all()

    total, guards = guarded(np.zeros_like(plane))
    scatter(patches + means[:, None], corners, patch, total)
    counts = convolve2d(np.ones(np.add(spare, 1)), np.ones((patch, patch)))
    np.testing.assert_allclose(total, counts * plane, atol=1e-4)
    assert np.isnan(guards).all()


def test_coverage_is_a_convolution():
    window, weights = np.array([1, 3, 2], np.float32), floats(5, 7)
    expected = convolve2d(weights, np.outer(window, window))
    np.testing.assert_allclose(coverage(np.pad(weights, (0, 2)), window), expected, atol=1e-5)


@given(st.integers(8, 60), st.integers(8, 60), st.integers(0, 25))
def test_tiles_own_each_corner_once_and_may_blend_in_place(height, width, reach):
    tiles = tiles_of((height, width), 8, reach, (7, 11))
    owned = [(y, x) for tile in tiles for y in tile.rows.corners for x in tile.columns.corners]
    assert sorted(owned) == list(np.ndindex(height - 7, width - 7))
    image = floats(height, width)
    out = image.copy()
    blend(tiles, lambda tile: (2 * tile.cut(out), np.ones(tile.shape, "f4")), out)
    np.testing.assert_allclose(out, 2 * image, rtol=1e-5)


def test_a_table_is_linear_between_its_values_and_beyond_its_ends():
    table = Table.between(10, 16, np.array([0.0, 4, 5, 11]))
    places = np.array([[9, 10, 11, 13], [16, 18, np.nan, -np.inf]], np.float32).T
    expected = np.transpose([[-2, 0, 2, 4.5], [11, 17, np.nan, -np.inf]])
    np.testing.assert_allclose(table.at(places), expected)
