"""Denoising with the estimated model."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import sosboost
from sosboost.boosting.method import Method

OUR_OWN = ("bm3d", "nlm", "ksvd", "epll")


@pytest.fixture(scope="module")
def photo():
    return data.chelsea()[40:232, 120:312].astype(float)


def test_blind_is_as_good_as_known_on_white_noise(photo, with_noise, decibels):
    noisy = with_noise(photo, 25)
    known, blind = (decibels(photo, sosboost.boost(noisy, s, channel_axis=-1)) for s in (25, None))
    assert blind > known - 0.1


@pytest.mark.parametrize("name", OUR_OWN)
@pytest.mark.parametrize("photons", [2, 20])
@pytest.mark.filterwarnings("ignore::sosboost.errors.SettingWarning")
def test_poisson_data_keeps_its_brightness(name, photons, photo):
    scene = ndimage.gaussian_filter(photo[..., 0], 2) ** 3
    scene *= photons / scene.mean()
    noisy = np.random.default_rng(0).poisson(scene).astype(np.uint16)
    result = sosboost.boost(noisy, denoiser=name)
    assert result.mean() == pytest.approx(scene.mean(), rel=0.01)
    assert np.std(result - scene) < 0.35 * np.std(noisy - scene)


@pytest.mark.parametrize("name", OUR_OWN)
def test_each_level_of_a_poisson_image_keeps_its_own_brightness(name):
    noisy = np.random.default_rng(0).poisson(np.kron([[2, 5], [12, 40]], np.ones((128, 128))))
    before, after = (
        image.reshape(2, 128, 2, 128)[:, 12:-12, :, 12:-12].mean(axis=(1, 3))
        for image in (noisy, sosboost.boost(noisy, denoiser=name))
    )
    np.testing.assert_allclose(after, before, rtol=0.01)


@pytest.mark.parametrize("name", OUR_OWN)
def test_correlated_noise_is_removed(name, photo, decibels):
    noise = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=photo.shape), (0.8, 0.8, 0)
    )
    noisy = photo + 12 * noise / noise.std()
    blind, as_white = (
        sosboost.denoise(noisy, s, denoiser=name, channel_axis=-1) for s in (None, 12)
    )
    assert decibels(photo, blind) > decibels(photo, noisy) + 3.5
    # Only BM3D can use the spectrum itself; the others get one sigma either way.
    assert decibels(photo, blind) > decibels(photo, as_white) + (1 if name == "bm3d" else -0.2)


@pytest.mark.parametrize("name", ["bm3d", "nlm"])
def test_blotches_wider_than_a_patch_are_removed(name, with_noise):
    scene = np.dstack([ndimage.zoom(data.moon()[200:328, 200:328], 2.0)] * 3) * [1.0, 0.9, 0.7]
    blobs = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=scene.shape), (4, 4, 0))
    blobs -= blobs.mean(axis=2, keepdims=True)
    result = sosboost.denoise(
        with_noise(scene, 5) + 5 * blobs / blobs.std(), denoiser=name, channel_axis=-1
    )
    error = result - scene
    assert np.std(error - error.mean(axis=2, keepdims=True)) < 0.7 * 5


def test_a_stack_shares_one_estimate(photo, with_noise, restored_frames):
    stack = np.stack([with_noise(photo[:96, :96, :1], 20, seed) for seed in range(3)])
    sigmas = {frame.facts.sigma for frame in restored_frames(stack, Method("nlm"))}
    assert list(sigmas) == [pytest.approx(20, rel=0.05)]


def test_an_empty_channel_stays_empty(photo, with_noise, decibels):
    clean = photo * [1, 1, 0]
    result = sosboost.denoise(with_noise(clean, [15, 15, 0]), channel_axis=-1)
    assert not result[..., 2].any()
    assert decibels(clean[..., :2], result[..., :2]) > 30  # from 24.6


@pytest.mark.parametrize("sigma", [None, 20])
def test_gray_stored_as_rgb_is_denoised_as_gray(sigma, photo, with_noise):
    noisy = with_noise(photo[:96, :96, 1], 20)
    result = sosboost.denoise(np.dstack([noisy] * 3), sigma, channel_axis=-1)
    np.testing.assert_allclose(result, np.dstack([sosboost.denoise(noisy, sigma)] * 3), atol=0.01)


def test_the_same_noise_in_all_channels_is_found(photo, with_noise):
    noisy = photo + with_noise(np.zeros((192, 192, 1)), 20)
    assert sosboost.estimate_noise(noisy, channel_axis=-1).sigma == pytest.approx(20, rel=0.2)


def test_the_estimate_follows_any_scale_and_skips_nan(photo):
    noisy = np.random.default_rng(0).poisson(photo[..., 0] / 5).astype(float)
    noisy[50:60, 50:90] = np.nan
    expected = sosboost.denoise(noisy)
    assert (np.isnan(expected) == np.isnan(noisy)).all()
    for gain, offset in ((1e-8, 0), (16, -3000)):
        assert np.nanstd((sosboost.denoise(noisy * gain + offset) - offset) / gain - expected) < 0.1


def test_strength_sets_how_much_is_removed(photo, with_noise):
    noisy = with_noise(photo[..., 0], 15)
    removed = [np.std(noisy - sosboost.denoise(noisy, strength=s)) for s in (0.5, 1, 2)]
    assert removed[0] < 0.7 * removed[1] < 0.7 * removed[2]
