from itertools import pairwise

import numpy as np
import pytest
from scipy import fft, ndimage
from skimage import data

from sosboost.compute.threads import budget
from sosboost.denoisers.bm3d import BM3D
from sosboost.denoisers.bm4d import BM4D
from sosboost.denoisers.bm4d.filtering import filter_groups, noise_table, window_of
from sosboost.denoisers.bm4d.likeness import link
from sosboost.denoisers.bm4d.matching import BORDER, OUTSIDE, match
from sosboost.denoisers.bm4d.motion import flow_between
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


def test_a_group_is_shrunk_in_its_four_dimensional_transform():
    source, pilot = np.random.default_rng(1).normal(size=(2, 3, 6, 24)).astype(np.float32)
    members = (np.arange(3) * source[0].size + [[0], [7]]).astype(np.int32)[None]
    total, weights = np.zeros((2, *source.shape), np.float32)
    table = noise_table((3, 5), 0.5, None, 0)
    filter_groups(table, source, pilot, members, np.array([2], np.int32), total, weights)
    # For two members the Haar transform is the DCT.
    y, x = (fft.dctn([a[:, :5, :5], a[:, :5, 7:12]], norm="ortho") for a in (source, pilot))
    gain = x**2 / (x**2 + 0.5)
    gain[0, 0, 0, 0] = 1
    expected = fft.idctn(y * gain, norm="ortho") * np.outer(window_of(5), window_of(5))
    found = [total[:, :5, :5], total[:, :5, 7:12]]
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


def test_a_volume_beats_single_slices(decibels):
    field = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(10, 40, 40)), 3)
    clean = ndimage.gaussian_filter(np.where(field > 0, 170.0, 60.0), 0.6)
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
