import numpy as np
import pytest

import sosboost


@pytest.mark.parametrize("sigma", [None, 20])
def test_dim_magnitudes_get_their_true_level(sigma):
    levels = np.array([[0, 30], [60, 200]])
    signal, random = np.kron(levels, np.ones((64, 64))), np.random.default_rng(0)
    magnitude = np.hypot(random.normal(signal, 20), random.normal(0, 20, signal.shape))
    biased, unbiased = (
        sosboost.denoise(magnitude, sigma, rician=rician)
        .reshape(2, 64, 2, 64)[:, 8:-8, :, 8:-8]
        .mean(axis=(1, 3))
        for rician in (False, True)
    )
    assert biased[0, 0] == pytest.approx(20 * np.sqrt(np.pi / 2), rel=0.05)
    assert unbiased[0, 0] < 5
    np.testing.assert_allclose(unbiased.ravel()[1:], levels.ravel()[1:], atol=1.5)
