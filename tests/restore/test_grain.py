import numpy as np
import pytest

import sosboost
from sosboost.errors import UsageError


@pytest.fixture(scope="module")
def sky():
    clean = np.linspace(60, 66, 128)[:, None, None] * np.ones((128, 1)) + [0, 20, 50]
    return clean, np.rint(np.random.default_rng(0).normal(clean, 2.5)).astype(np.uint8)


def test_the_share_of_brightness_noise_comes_back_without_colour(sky):
    noisy = sky[1]
    smooth, grainy = (sosboost.boost(noisy, keep_grain=s, channel_axis=-1) for s in (None, 0.3))
    expected = 0.3 * (noisy - smooth).mean(axis=2, keepdims=True)
    np.testing.assert_allclose(grainy, smooth + expected, atol=1e-4)


def test_grain_keeps_an_8_bit_sky_free_of_bands(sky):
    clean, noisy = sky
    banded, dithered = (
        (sosboost.boost(noisy, keep_grain=s, dtype="u1", channel_axis=-1) - clean)
        .mean(axis=1)
        .std()
        for s in (None, 0.3)
    )
    assert dithered < 0.5 * banded


def test_a_percentage_is_refused(sky):
    with pytest.raises(UsageError, match="from 0 to 1, not 30"):
        sosboost.boost(sky[1], keep_grain=30, channel_axis=-1)
