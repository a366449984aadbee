"""The safety net, with an estimate that is made to fail."""

import warnings

import numpy as np
import pytest

import sosboost
from sosboost.noise.model import NoiseModel
from sosboost.restore import preparation


@pytest.fixture
def estimate_reads(monkeypatch):
    return lambda sigma: monkeypatch.setattr(
        preparation, "estimate", lambda *_: NoiseModel.white(sigma, 1)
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


@pytest.mark.filterwarnings("error")
def test_a_right_estimate_is_left_alone(estimate_reads, star_field, with_noise):
    noisy = with_noise(star_field(300, 100, 10000), 17)
    estimate_reads(17)
    np.testing.assert_array_equal(sosboost.denoise(noisy), sosboost.denoise(noisy, 17))
