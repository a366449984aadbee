"""Inputs that were once misread without a word."""

import warnings

import numpy as np
import pytest

import sosboost
from sosboost.errors import SceneWarning, SigmaWarning, SosboostWarning


def test_a_last_axis_of_one_is_gray(camera, with_noise):
    noisy = with_noise(camera[:48, :48], 15)
    result = sosboost.denoise(noisy[..., None], 15, preset="fast")
    np.testing.assert_array_equal(result, sosboost.denoise(noisy, 15, preset="fast")[..., None])
    assert sosboost.estimate_noise(noisy[..., None]).sigma == sosboost.estimate_noise(noisy).sigma


def test_the_noise_of_a_dask_array_is_measured_on_a_sample():
    da, read = pytest.importorskip("dask.array"), []

    def frame(block, block_id):
        read.append(block_id[0])
        return np.random.default_rng(block_id).normal(100, 7, block.shape)

    stack = da.zeros((400, 512, 512), chunks=(1, 512, 512)).map_blocks(frame, meta=np.empty(0))
    assert sosboost.estimate_noise(stack).sigma == pytest.approx(7, rel=0.03)
    assert len(read) <= 20


def test_huge_values_are_said_to_count_as_missing(camera, with_noise):
    huge = with_noise(camera + 99, 10) * 1e33
    with pytest.warns(SosboostWarning) as given:
        np.testing.assert_array_equal(sosboost.denoise(huge), huge)
    assert "values beyond 1e30 count as missing" in str(given[0].message)


def test_a_sigma_beyond_all_that_a_clean_picture_holds_draws_a_warning():
    ramp = np.add.outer(np.arange(96), np.arange(96)).astype(np.uint8)
    with pytest.warns(SigmaWarning, match="sigma 900 is far from the estimated 0"):
        sosboost.denoise(ramp, 900, denoiser="wavelet")


def test_one_filter_silences_one_kind_of_warning(camera, with_noise):
    noisy = with_noise(camera, 5)
    with warnings.catch_warnings(record=True, action="always") as given:
        warnings.simplefilter("ignore", SigmaWarning)
        for sigma in (0.5, 60, 90):
            sosboost.denoise(noisy, sigma, denoiser="wavelet", strength=9)
    assert [one.category for one in given] == [SceneWarning] * 3
    assert str(given[0].message).startswith("strength 9 smooths")
