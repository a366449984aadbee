import numpy as np
import pytest
from scipy import ndimage

from sosboost.compute.butterflies import sparse_factors
from sosboost.compute.resample import cell_means
from sosboost.compute.spectrum import FREQUENCIES, covariances, dct_matrix, halved
from sosboost.denoisers.bm3d.filtering import filter_groups
from sosboost.denoisers.bm3d.matching import match
from sosboost.denoisers.bm3d.transforms import KAISER, transform_named
from sosboost.denoisers.bm3d.variances import LEAST_VARIANCE, noise_table

SHAPES = [(8, 8), (9, 23), (31, 17)]


def picture(shape, seed=0):
    return np.random.default_rng(seed).normal(100, 20, shape).astype(np.float32)


def patch_at(plane, corner):
    top, left = divmod(corner, plane.shape[1])
    return plane[top : top + 8, left : left + 8]


def groups_of(plane, window=11, group=16, threshold=800.0):
    rows, columns = (np.arange(0, length - 7, 3, dtype=np.int32) for length in plane.shape)
    return rows, columns, *match(plane, 20, rows, columns, window, group, threshold)


def haar(size):
    if size == 1:
        return np.ones((1, 1))
    halves = [np.kron(haar(size // 2), [1, 1]), np.kron(np.eye(size // 2), [1, -1])]
    return np.vstack(halves) / np.sqrt(2)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("window", [1, 11, 39])
def test_matching_finds_the_nearest_patches(shape, window):
    plane = picture(shape)
    rows, columns, members, sizes = groups_of(plane, window)
    references = [(row, column) for row in rows for column in columns]
    for (row, column), group, size in zip(references, members, sizes, strict=True):
        distances = {
            y * shape[1] + x: np.mean(
                (plane[y : y + 8, x : x + 8] - patch_at(plane, group[0])) ** 2
            )
            for y, x in np.ndindex(shape[0] - 7, shape[1] - 7)
            if max(abs(y - row), abs(x - column)) <= window // 2
        }
        near = sorted(distance for distance in distances.values() if distance <= 800)[:16]
        assert group[0] == row * shape[1] + column
        assert size == len(set(group[:size])) == 2 ** int(np.log2(len(near)))
        np.testing.assert_allclose([distances[c] for c in group[:size]], near[:size], rtol=2e-3)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("wiener", [False, True])
@pytest.mark.parametrize("correlated", [False, True])
def test_filtering_equals_numpy(shape, wiener, correlated):
    noisy, pilot = picture(shape), picture(shape, 1) if wiener else None
    *_, members, sizes = groups_of(noisy)
    transform = transform_named("dct" if wiener else "bior1.5")
    forward, inverse = transform.forward, np.linalg.inv(transform.forward)
    spectrum = np.outer(1 - 0.5 * np.cos(FREQUENCIES), 1 + 0.3 * np.cos(FREQUENCIES))
    lagged = 400 * covariances(spectrum, forward, 32)
    window = np.outer(KAISER, KAISER)
    expected = np.zeros((2, *shape))
    for group, size in zip(members, sizes, strict=True):
        corners, across = group[:size], haar(size)

        def analyse(plane, corners=corners, across=across):
            stack = [forward @ patch_at(plane, corner) @ forward.T for corner in corners]
            return np.tensordot(across, stack, 1)

        variance, own = np.full((size, 8, 8), 400.0), 400.0
        if correlated:
            lags = [np.abs(np.subtract.outer(p, p)) for p in divmod(corners, shape[1])]
            exact, of_sum = (
                np.einsum("ki,kj,ijuv->kuv", rows, rows, lagged[*lags])
                for rows in (across, np.abs(across))
            )
            variance = np.maximum(exact, LEAST_VARIANCE * (exact + of_sum) / 2)
            own = lagged[0, 0, 0, 0]
        power = analyse(pilot if wiener else noisy) ** 2
        gain = power / (power + variance) if wiener else 1.0 * (power > variance)
        gain[0, 0, 0] = 1
        weight = own / np.sum(gain**2 * variance)
        patches = inverse @ np.tensordot(across.T, gain * analyse(noisy), 1) @ inverse.T
        for corner, patch in zip(corners, patches, strict=True):
            patch_at(expected[0], corner)[:] += weight * window * patch
            patch_at(expected[1], corner)[:] += weight * window
    noise = noise_table(transform, 400.0, spectrum if correlated else None)
    pilots = pilot[None] if wiener else None
    found = np.concatenate(filter_groups(noisy[None], pilots, members, sizes, transform, [noise]))
    # The kernel carries a floored variance on to the next Haar level, which shows at 2e-4.
    np.testing.assert_allclose(found, expected, rtol=5e-4, atol=1e-6)


def test_covariances_match_simulated_noise():
    taps = [0.5, 1.0, 0.5]
    noise = ndimage.convolve1d(np.random.default_rng(0).normal(size=(40_000, 8, 14)), taps, axis=2)
    spectrum = np.tile((1 + np.cos(FREQUENCIES)) ** 2, (len(FREQUENCIES), 1))
    dct = dct_matrix(8)
    first, second = (dct @ noise[..., left : left + 8] @ dct.T for left in (1, 4))
    lagged = covariances(spectrum, dct, 4)
    np.testing.assert_allclose(np.mean(first * first, axis=0), lagged[0, 0], rtol=0.03)
    np.testing.assert_allclose(np.mean(first * second, axis=0), lagged[0, 3], atol=0.08)


@pytest.mark.parametrize("taps", [[0, 1.0, 0], [0.5, 1.0, 0.5], [-0.4, 1.0, -0.4]])
def test_the_halved_spectrum_matches_simulated_noise(taps):
    noise = ndimage.convolve1d(np.random.default_rng(0).normal(size=(20_000, 16, 20)), taps, axis=2)
    spectrum = np.tile((1 + 2 * taps[0] * np.cos(FREQUENCIES)) ** 2, (len(FREQUENCIES), 1))
    dct = dct_matrix(8)
    small = dct @ cell_means(noise[..., 2:18], 2) @ dct.T
    expected = covariances(halved(spectrum), dct, 1)[0, 0]
    np.testing.assert_allclose(np.mean(small**2, axis=0), expected, rtol=0.06)


def test_a_star_a_million_times_the_noise_does_not_blur_the_matching():
    plane = picture((40, 40))
    plain = groups_of(plane)[2]
    plane[-1, -1] = 2e7
    found = groups_of(plane)[2]
    # The first references are far from it. At 12 bits of the whole span they would be all alike.
    assert (
        np.mean([len(set(a[:8]) & set(b[:8])) for a, b in zip(plain[:6], found[:6], strict=True)])
        >= 7
    )


@pytest.mark.parametrize("name", ["dct", "bior1.5"])
def test_sparse_factors_multiply_to_the_transform_and_save_work(name):
    matrix = transform_named(name).forward
    factors = sparse_factors(matrix)
    np.testing.assert_allclose(np.linalg.multi_dot(factors[::-1]), matrix, atol=1e-7)
    assert np.count_nonzero(factors[-1]) <= 22
