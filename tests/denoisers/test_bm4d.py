from itertools import pairwise

import numpy as np
import pytest
from scipy import fft, ndimage
from skimage import data

from sosboost.compute.threads import budget
from sosboost.denoisers.bm3d import BM3D
from sosboost.denoisers.bm4d import BM4D
from sosboost.denoisers.bm4d.filtering import filter_groups, noise_table, window_of
from sosboost.denoisers.bm4d.likeness import changes_smoothly, link
from sosboost.denoisers.bm4d.matching import BORDER, OUTSIDE, match
from sosboost.denoisers.bm4d.motion import flow_between
from sosboost.denoisers.bm4d.regression import patch_noise, regress_groups
from sosboost.denoisers.contract import ImageContext

SIGMA = 20.0
SCENE = data.camera().astype(np.float32)


def views(corners, side=64):
    return np.stack([SCENE[100 + y :, 200 + x :][:side, :side] for y, x in corners])


def noisy(clean, seed=0):
    return np.random.default_rng(seed).normal(clean, SIGMA).astype(np.float32)


def together(frames, neighbours=8):
    links = [link(a, b, SIGMA, None) for a, b in pairwise(frames)]
    return BM4D(ImageContext(SIGMA), {}, links, neighbours)(frames, SIGMA)


def apart(frames):
    return np.concatenate([BM3D(ImageContext(SIGMA), {})(frame[None], SIGMA) for frame in frames])


def test_matches_are_the_nearest_cubes_along_the_path():
    frames = np.random.default_rng(0).normal(size=(4, 13, 11)).astype(np.float32)
    guide = np.pad(frames, [(0, 0), (BORDER,) * 2, (BORDER,) * 2], constant_values=OUTSIDE)
    path = [(z, BORDER + 1 + z, BORDER + 6 - z) for z in range(4)]

    def cube(start, down, across):
        places = path[start : start + 2]
        return np.array([guide[z, y + down :, x + across :][:4, :4] for z, y, x in places], float)

    moves = [(start, y - 3, x - 3) for start, y, x in np.ndindex(3, 7, 7)]
    moves.sort(key=lambda move: np.sum((cube(*move) - cube(1, 0, 0)) ** 2))
    flat = np.ravel_multi_index(np.transpose(path), guide.shape).astype(np.int32)
    members, sizes = match(guide, flat[None], 1, (2, 4), 3, 8)
    expected = [flat[start : start + 2] + y * guide.shape[2] + x for start, y, x in moves[:8]]
    assert sizes.tolist() == [8]
    np.testing.assert_array_equal(members[0], expected)


def test_single_patches_match_despite_their_brightness_and_most_easily_on_the_path():
    frames = np.random.default_rng(0).normal(size=(3, 14, 14)) + np.reshape([0, 1, 2], (3, 1, 1))
    guide = np.pad(frames, [(0, 0), (BORDER,) * 2, (BORDER,) * 2], constant_values=OUTSIDE)

    def distance(z, y, x):
        change = frames[z, y : y + 8, x : x + 8] - frames[0, 3:11, 3:11]
        return (change.var() + 0.1 * change.mean() ** 2) * (0.3 if y == x == 3 else 1)

    nearest = np.array(sorted(np.ndindex(3, 7, 7), key=lambda at: distance(*at))[:64])
    corners = np.arange(guide.size, dtype=np.int32).reshape(guide.shape)[:, BORDER:, BORDER:]
    members, _ = match(guide.astype(np.float32), corners[None, :, 3, 3].copy(), 0, (1, 8), 3, 64)
    np.testing.assert_array_equal(members[0, :, 0], corners[*nearest.T])


@pytest.mark.parametrize(("group", "size", "shared"), [(64, 64, 0), (32, 16, 0), (32, 32, 0.4)])
def test_regression_gives_the_ridge_estimate(group, size, shared):
    source, pilot = np.random.default_rng(5).normal(size=(2, size, 64)).astype(np.float32)
    # With nothing in the pilot's mean patch, only the brightness of the noisy one is kept.
    pilot -= pilot.mean(axis=0)
    members = np.arange(0, 64 * group, 64, dtype=np.int32).reshape(1, group, 1)
    total, weights = np.zeros((2, size, 8, 8), np.float32)
    frames = (each.reshape(size, 8, 8) for each in (source, pilot))
    noise = patch_noise(0.5, None, shared)
    regress_groups(noise, *frames, members, np.array([size], np.int32), total, weights)
    gram, covariances = pilot @ pilot.T, 64 * 0.5 * (shared + (1 - shared) * np.eye(size))
    expected = gram @ np.linalg.solve(gram + covariances, source - source.mean(axis=0))
    found = total / weights[:, :1, :1] / np.outer(window_of(8), window_of(8))
    np.testing.assert_allclose(found.reshape(size, 64), expected + source.mean(), atol=1e-3)


def test_a_group_is_shrunk_in_its_four_dimensional_transform():
    source, pilot = np.random.default_rng(1).normal(size=(2, 3, 6, 24)).astype(np.float32)
    members = (np.arange(3) * source[0].size + [[0], [7]]).astype(np.int32)[None]
    total, weights = np.zeros((2, *source.shape), np.float32)
    table = noise_table((3, 4), 0.5, None, 0)
    filter_groups(table, source, pilot, members, np.array([2], np.int32), total, weights)
    # For two members the Haar transform is the DCT.
    y, x = (fft.dctn([a[:, :4, :4], a[:, :4, 7:11]], norm="ortho") for a in (source, pilot))
    gain = x**2 / (x**2 + 0.5)
    gain[0, 0, 0, 0] = 1
    expected = fft.idctn(y * gain, norm="ortho") * np.outer(window_of(4), window_of(4))
    found = [total[:, :4, :4], total[:, :4, 7:11]]
    np.testing.assert_allclose(found, expected / np.sum(gain**2), atol=1e-6)


@pytest.mark.parametrize("move", [(0, 0), (2, -3), (-11, 14)])
def test_the_flow_finds_the_shift(move):
    flow = flow_between(*noisy(views([move, (0, 0)], side=96)))
    np.testing.assert_allclose(np.median(flow, axis=(1, 2)), move, atol=0.4)


def test_only_the_same_scene_with_fresh_noise_helps():
    first, moved, other = noisy(views([(0, 0), (3, 1), (280, -60)]))
    assert link(first, moved, SIGMA, None).helps
    assert not link(first, other, SIGMA, None).helps
    assert not link(first, first, SIGMA, None).helps


def test_a_shaking_camera_beats_single_frames(decibels):
    clean = views(np.random.default_rng(2).integers(-5, 6, (8, 2)))
    frames = noisy(clean)
    assert decibels(clean, together(frames)) > decibels(clean, apart(frames)) + 1.5


def crossing():
    """A near post sweeps over a ground that drifts the other way."""
    clean = views([(0, at) for at in range(8)])
    for at, frame in enumerate(clean):
        frame[:, 6 * at : 6 * at + 20] = SCENE[300:364, 270:290]
    return clean


def tissue():
    field = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(10, 40, 40)), 3)
    return ndimage.gaussian_filter(np.where(field > 0, 170.0, 60.0), 0.6)


def test_a_scene_gains_though_one_thing_hides_another(decibels):
    clean = crossing()
    frames = noisy(clean)
    assert decibels(clean, together(frames)) > decibels(clean, apart(frames)) + 2


def test_bright_detail_does_not_upset_the_regression(decibels):
    clean = views([(0, at) for at in range(4)]) * 1000
    frames = noisy(clean)
    assert decibels(clean, together(frames)) > decibels(clean, frames) + 1


def test_only_a_volume_changes_smoothly():
    def smooth(clean):
        frames = noisy(clean)
        flows = np.stack([flow_between(*pair) for pair in pairwise(frames)])
        return changes_smoothly(frames, flows, SIGMA, None)

    assert smooth(tissue())
    assert not smooth(crossing())
    assert not smooth(views([(0, at) for at in range(8)]))
    assert not smooth(np.zeros((6, 40, 40)))


def test_a_volume_beats_single_slices(decibels):
    clean = tissue()
    frames = noisy(clean)
    assert decibels(clean, together(frames)) > decibels(clean, apart(frames)) + 1.5


def test_darting_spots_lose_little(decibels):
    spots = np.zeros((6, 64, 64))
    for frame, places in zip(
        spots, np.random.default_rng(4).integers(4, 60, (6, 2, 10)), strict=True
    ):
        frame[*places] = 1000
    clean = ndimage.gaussian_filter(spots, (0, 1.2, 1.2))
    frames = noisy(clean)
    assert decibels(clean, together(frames)) > decibels(clean, apart(frames)) - 0.8


def test_a_flash_stays_in_its_frame():
    frames = noisy(views([(0, 0)] * 9))
    flashed = frames.copy()
    flashed[4, 21:27, 30:36] += 3 * SIGMA
    kept = (together(flashed) - together(frames))[:, 21:27, 30:36].mean(axis=(1, 2)) / (3 * SIGMA)
    assert kept[4] > 0.74
    assert np.abs(np.delete(kept, 4)).max() < 0.15


@pytest.mark.parametrize("shape", [(2, 8, 8), (3, 9, 141), (5, 33, 8)])
def test_odd_shapes_come_out_the_same_at_any_thread_count(shape):
    frames = noisy(np.full(shape, 100))
    with budget(1):
        alone = together(frames, neighbours=1)
    with budget(3):
        np.testing.assert_array_equal(together(frames, neighbours=1), alone)
    assert np.std(alone - 100) < SIGMA / 2
