"""The check of the result, with an estimate that is made to fail."""

import warnings

import numpy as np
import pytest
from scipy import ndimage

import sosboost
from sosboost.boosting.method import Method
from sosboost.errors import SceneWarning
from sosboost.noise.model import NoiseModel
from sosboost.restore import survey


@pytest.fixture
def estimate_reads(monkeypatch):
    return lambda sigma: monkeypatch.setattr(
        survey, "estimate", lambda *_: NoiseModel.white(sigma, 1)
    )


@pytest.mark.parametrize("run", [sosboost.denoise, sosboost.boost])
@pytest.mark.parametrize("scene", ["stars", "page"])
def test_structure_taken_for_noise_is_spared(run, scene, estimate_reads, star_field, page, gain):
    clean, sigma, misread = {
        "stars": (star_field(300, 100, 10000), 17, 230),
        "page": (page, 3, 50),
    }[scene]
    noisy = np.random.default_rng(0).normal(clean, sigma)
    estimate_reads(misread)
    with pytest.warns(UserWarning, match="took structure for noise"):
        assert gain(clean, noisy, run(noisy)) > 1
    with warnings.catch_warnings(action="ignore"):
        assert gain(clean, noisy, sosboost.denoise(noisy, misread)) < -5


@pytest.mark.parametrize("misread", [0, 3])
def test_noise_that_was_left_in_gets_a_second_try(misread, estimate_reads, cat, with_noise, gain):
    clean = cat[..., 1]
    noisy = with_noise(clean, 20)
    estimate_reads(misread)
    with pytest.warns(UserWarning, match="left most of the noise in.*estimate_noise"):
        result = sosboost.denoise(noisy)
    assert gain(clean, noisy, result) > gain(clean, noisy, sosboost.denoise(noisy, 20)) - 0.3


def test_a_profile_that_is_too_low_is_obeyed_but_warned_of(cat, with_noise):
    low = sosboost.estimate_noise(with_noise(cat[..., 1], 3))
    noisy = with_noise(cat[..., 1], 20)
    with pytest.warns(UserWarning, match="far rougher than the noise profile"):
        assert np.std(sosboost.denoise(noisy, low) - noisy) < 4


def test_a_sigma_far_below_coarse_noise_is_warned_of(cat):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(192, 192)), 1)
    with pytest.warns(UserWarning, match="most noise stays"):
        sosboost.denoise(cat[..., 1] + 15 * noise / noise.std(), 3)


@pytest.mark.filterwarnings("error")
def test_a_right_estimate_is_left_alone(estimate_reads, star_field, with_noise):
    noisy = with_noise(star_field(300, 100, 10000), 17)
    estimate_reads(17)
    np.testing.assert_array_equal(sosboost.denoise(noisy), sosboost.denoise(noisy, 17))


def test_a_stacks_result_is_checked(estimate_reads, star_field, with_noise, gain):
    clean = np.stack([star_field(300, 100, 10000)[:96, :96]] * 3)
    noisy = with_noise(clean, 17)
    estimate_reads(230)
    with pytest.warns(UserWarning, match="took structure for noise"):
        assert gain(clean, noisy, sosboost.denoise(noisy)) > 1


def test_a_wide_planes_model_is_checked(estimate_reads, page, with_noise, gain, small_blocks):
    small_blocks()
    noisy = with_noise(page, 3)
    estimate_reads(50)
    with pytest.warns(UserWarning, match="took structure for noise"):
        assert gain(page, noisy, sosboost.denoise(noisy)) > 1


def test_a_calm_frame_that_fails_the_check_costs_the_others_nothing(star_field, restored_frames):
    clean = np.stack([star_field(300, 100, 10000)[:64, :64]] * 5)
    noisy = np.random.default_rng(0).normal(clean, np.reshape([230] * 4 + [17], (5, 1, 1)))
    frames = restored_frames(noisy[..., None], Method(preset="fast"), NoiseModel.white(230, 1))
    assert [one.facts.neighbours for one in frames] == [8, 8, 8, 8, 0]
    assert [len(one.facts.notes) for one in frames] == [0, 0, 0, 0, 1]


@pytest.mark.filterwarnings("ignore::sosboost.errors.SigmaWarning")
def test_fine_even_texture_that_is_smoothed_draws_a_warning(gain):
    random = np.random.default_rng(0)
    relief = ndimage.gaussian_filter(random.normal(size=(128, 129)), 0.7)
    sand = 128 + 40 * np.diff(relief) + 60 * ndimage.gaussian_filter(relief[:, 1:], 1.5)
    noisy = random.normal(sand, 2)
    with pytest.warns(SceneWarning, match="texture may have been taken for noise"):
        assert gain(sand, noisy, sosboost.denoise(noisy)) < -1
    with warnings.catch_warnings(action="error", category=SceneWarning):
        sosboost.denoise(noisy, 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sigma", [10, 25])
def test_an_ordinary_noisy_photo_draws_no_warning(sigma, cat, with_noise, gain):
    noisy = with_noise(cat[..., 1], sigma)
    assert gain(cat[..., 1], noisy, sosboost.denoise(noisy, denoiser="wavelet")) > 1
