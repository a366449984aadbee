import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import uniform_filter
from skimage import data

import sosboost
from sosboost.blocks import plan
from sosboost.blocks.sample import Sample
from sosboost.blocks.stack import NoisyStack
from sosboost.boosting.method import Boosting, Method
from sosboost.compute import windows
from sosboost.noise.model import NoiseModel
from sosboost.noise.place import LevelMap
from sosboost.restore.survey import Region, noise_within

CLEAN = data.camera()[60:260, 150:360].astype(float)
FAST = {"preset": "fast"}
pytestmark = pytest.mark.filterwarnings("ignore:images in which no noise is found")


@pytest.fixture
def plane(with_noise):
    """It is cut into four areas, at row 152 and at column 152."""
    return with_noise(CLEAN, 15)


def flatten(image, sigma):
    return np.full_like(image, image.mean())


def test_a_local_filter_gives_the_pixels_of_the_whole_plane(plane, small_blocks):
    small_blocks()
    assert len(plan.areas_of(*plane.shape)) == 4
    for wrap, mode in ((False, "reflect"), (True, ("reflect", "wrap"))):
        result = sosboost.denoise(plane, 15, denoiser=lambda x, _: uniform_filter(x, 9), wrap=wrap)
        np.testing.assert_allclose(result, uniform_filter(plane, 9, mode=mode), atol=1e-3)


def test_bm3d_is_as_good_along_the_cuts_as_on_the_whole_plane(plane, small_blocks, decibels):
    whole = sosboost.denoise(plane, 15, **FAST)
    small_blocks()
    cut = sosboost.denoise(plane, 15, **FAST)
    for part in (np.s_[:], np.s_[148:172], np.s_[:, 148:172]):
        ours, theirs = (decibels(CLEAN[part], result[part]) for result in (cut, whole))
        assert ours == pytest.approx(theirs, abs=0.05)


def test_an_ordinary_picture_is_one_block_and_a_slide_is_covered_once():
    assert len(plan.areas_of(4480, 6720)) == 1
    covered = np.zeros((5000, 7000), np.uint8)
    for area in plan.areas_of(*covered.shape):
        covered[area.window] += 1
    assert (covered == 1).all()
    assert plan.pixels_at_once((1, 100_000, 200_000, 3), Method()) < 7e6


@pytest.mark.parametrize("wrap", [False, True])
def test_blocks_that_disagree_fade_into_each_other(wrap, small_blocks):
    small_blocks()
    ramp = np.add.outer(np.arange(200.0), np.arange(330.0))
    result = sosboost.denoise(ramp, 5, denoiser=flatten, wrap=wrap)
    around = np.hstack([result, result[:, :1]]) if wrap else result
    steps = [np.abs(np.diff(around, axis=axis)).max() for axis in (0, 1)]
    assert np.ptp(result) > 140
    assert max(steps) < 140 / 16  # Neighbours differ by up to 140, and fade over 16 pixels.


def test_the_shipped_margin_hides_a_cut_and_the_shipped_fade_softens_it(monkeypatch):
    monkeypatch.setattr(windows, "WIDE_FROM", 10_000)
    strip = np.random.default_rng(0).normal(np.arange(3000.0), 5, (8, 3000))
    # BM3D's search and patches reach about 32 pixels.
    result = sosboost.denoise(strip, 5, denoiser=lambda x, _: uniform_filter(x, (1, 65)))
    np.testing.assert_allclose(result, uniform_filter(strip, (1, 65)), atol=1e-2)
    flat = sosboost.denoise(strip, 5, denoiser=flatten)
    assert np.ptp(flat) > 1000
    assert np.abs(np.diff(flat)).max() < np.ptp(flat) / 30


def test_a_block_without_change_keeps_every_value(small_blocks):
    small_blocks()
    values = np.random.default_rng(0).normal(0, 1e9, (200, 210))
    values[150:160, 150:160] = [np.nan, np.inf] * 5
    np.testing.assert_array_equal(sosboost.denoise(values, 0, wrap=True), values)


def test_all_blocks_share_the_noise_of_a_sample(
    with_noise, small_blocks, monkeypatch, restored_frames
):
    small_blocks()
    monkeypatch.setattr(windows, "_PATCHES", 2)
    noisy = with_noise(np.full((1, 130, 400, 1), 100.0), 6)
    parts = restored_frames(noisy, Method("wavelet"))
    assert len(parts) == 3
    assert len({part.facts.sigma for part in parts}) == 1
    assert parts[0].facts.sigma == pytest.approx(6, rel=0.1)
    assert sosboost.estimate_noise(noisy[0, ..., 0]).size == (130, 400)
    noisy[:, :, 300:] = with_noise(noisy[:, :, 300:], 20, seed=1)
    region = Region(slice(0, 100), slice(310, 400))
    assert NoisyStack(noisy, region).estimate().sigma == pytest.approx(21, rel=0.15)


def test_blocks_that_travel_give_the_same_pixels_and_steps(plane, small_blocks, restored_frames):
    def elsewhere(function, items):
        for item in items:
            sent, own = pickle.loads(pickle.dumps((function, item)))
            yield pickle.loads(pickle.dumps(sent(own)))

    def images(spread):
        method, steps = Method("wavelet", scheme="sos", boosting=Boosting(steps=2)), []
        pixels = plane[None, ..., None]
        parts = restored_frames(pixels, method, 15, lambda s: steps.append(s.image()), spread)
        return [part.image for part in parts] + steps

    small_blocks()
    here, there = images(None), images(elsewhere)
    assert len(here) == len(there) == 4 * 3
    assert all(map(np.array_equal, here, there))


def test_each_area_gets_its_part_of_the_map_by_place(small_blocks):
    small_blocks()
    noise = replace(NoiseModel.white(1, 1), by_place=LevelMap(np.array([[1.0, 2, 3]])))
    first, _, last = plan.areas_of(100, 360, wrap=True)
    for area, levels in ((first, [3, 1, 2]), (last, [3, 1])):
        row = noise_within(area, noise).by_place.factors[0]
        assert [row[0], *row[1:][np.diff(row) != 0]] == levels


def test_no_place_is_taken_for_clean_on_the_word_of_a_sample():
    factors = np.zeros((12, 12))
    factors[:, :3] = 1
    noise = replace(NoiseModel.white(1, 1), by_place=LevelMap(factors))
    sample = Sample(np.zeros((1, 1536, 1536, 1), np.uint8), (9000, 9000))
    assert sample.between_patches(noise).by_place is None


def test_colour_that_the_sample_missed_is_kept(with_noise, small_blocks, monkeypatch):
    small_blocks()
    monkeypatch.setattr(windows, "_PATCHES", 1)
    picture = with_noise(np.full((60, 400, 1), 100.0), 5).repeat(3, axis=2)
    picture[:, 370:, 0] += 80
    result = sosboost.denoise(picture, 5, denoiser="wavelet", channel_axis=-1)
    assert result[:, 380:].mean(axis=(0, 1)) == pytest.approx([180, 100, 100], abs=2)
    assert result[:, :300].std() < 2


def test_wrap_makes_the_edges_meet(with_noise):
    wave = 120 + 40 * np.sin(np.arange(96) * 2 * np.pi / 96 + np.pi / 2) + np.zeros((64, 1))
    noisy = with_noise(wave, 20)
    apart, joined = (sosboost.denoise(noisy, 20, wrap=wrap, **FAST) for wrap in (False, True))
    inside = np.abs(np.diff(joined - wave)).mean()
    assert np.abs(joined[:, 0] - joined[:, -1]).mean() < 1.5 * inside
    assert np.abs(apart[:, 0] - apart[:, -1]).mean() > 2 * inside


def test_wrap_leaves_the_callback_the_shape_and_the_result(camera):
    steps = []
    options = {"denoiser": "wavelet", "steps": 2, "callback": lambda _, x: steps.append(x)}
    result = sosboost.boost(camera[:20, :9], 9, wrap=True, **options)
    np.testing.assert_array_equal(steps[-1], result)


class TestDask:
    @pytest.fixture
    def da(self):
        return pytest.importorskip("dask.array")

    @pytest.mark.parametrize("wrap", [False, True])
    def test_a_wide_plane_stays_lazy_whatever_its_chunks(self, wrap, da, plane, small_blocks):
        small_blocks()
        read = []

        def counted(chunk):
            read.append(chunk.shape)
            return chunk

        lazy = da.from_array(plane, (77, 53)).map_blocks(counted, meta=plane[:0, :0])
        result = sosboost.denoise(lazy, denoiser="wavelet", wrap=wrap)
        assert (result.chunks, read) == (lazy.chunks, [])
        expected = sosboost.denoise(plane, denoiser="wavelet", wrap=wrap)
        np.testing.assert_allclose(result.compute(), expected, atol=1e-9)

    def test_a_long_stack_with_two_axes(self, da, camera, with_noise, monkeypatch):
        monkeypatch.setattr(plan, "_MOST_FRAMES", 12)
        scenes = np.stack([camera[:16, :16], camera[60:76, 60:76]])
        stack = with_noise(np.broadcast_to(scenes, (14, 2, 16, 16)), 15)
        result = sosboost.denoise(da.from_array(stack, (5, 1, 7, 16)), 15, **FAST)
        np.testing.assert_allclose(result.compute(), sosboost.denoise(stack, 15, **FAST), atol=1e-9)

    @pytest.mark.parametrize("channels", [3, 4, 5])
    def test_channels_types_and_missing_pixels(self, channels, da, with_noise):
        picture = with_noise(np.full((channels, 30, 40), 100), 9).astype(np.uint8)
        picture[3:4], picture[0, :5] = 255, 7
        options = {"denoiser": "wavelet", "channel_axis": 0, "no_data": 7, "dtype": "u2"}
        result = sosboost.denoise(da.from_array(picture, (2, 13, 13)), "4%", **options)
        assert result.dtype == np.uint16
        np.testing.assert_array_equal(result.compute(), sosboost.denoise(picture, "4%", **options))

    def test_masked_pixels_come_back_as_nan(self, da, camera):
        masked = da.ma.masked_greater(da.from_array(camera, 50), 200)
        result = sosboost.denoise(masked, 5, denoiser="wavelet").compute()
        np.testing.assert_array_equal(np.isnan(result), camera > 200)
