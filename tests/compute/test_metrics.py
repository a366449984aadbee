"""SSIM where some pixels are missing."""

import numpy as np
import pytest
from skimage.metrics import structural_similarity

from sosboost.compute.metrics import ssim


@pytest.fixture
def pair():
    clean = np.tile(np.linspace(0.2, 0.8, 96), (96, 1))[..., None]
    return clean, clean + np.random.default_rng(0).normal(0, 0.03, clean.shape)


@pytest.mark.parametrize("share", [0.05, 0.3])
def test_scattered_holes_do_not_count_as_a_match(share, pair):
    whole = structural_similarity(*pair, data_range=1, channel_axis=2)
    holes = np.random.default_rng(1).random(pair[0].shape) < share
    assert ssim(*(np.where(holes, np.nan, one) for one in pair), 1) == pytest.approx(
        whole, abs=0.01
    )


def test_windows_away_from_a_hole_score_as_in_scikit_image(pair):
    clean, noisy = pair
    expected = structural_similarity(clean, noisy, data_range=1, channel_axis=2)
    noisy[0, 0] = np.nan  # It lies in only one of the 8,100 windows.
    assert ssim(clean, noisy, 1) == pytest.approx(expected, abs=1e-5)
