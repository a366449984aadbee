"""Inputs that were once misread without a word."""

import numpy as np
import pytest

import sosboost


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
