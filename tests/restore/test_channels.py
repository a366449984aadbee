import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data

import sosboost
from sosboost.blocks.stack import NoisyStack
from sosboost.boosting.method import Method
from sosboost.channels.grouping import groups_among

QUICK = {"denoiser": "wavelet"}
MATERIALS = np.array([data.camera()[100:164, 200:264], data.astronaut()[80:144, 190:254, 1]], float)
OTHER = data.brick()[:64, :64].astype(float)


def cube(count):
    share = np.linspace(0.2, 0.8, count)
    return np.tensordot(np.column_stack([share, 1 - share]), MATERIALS, 1)


def as_channels(noisy, sigma=None, **options):
    return sosboost.denoise(noisy, sigma, channel_axis=0, **QUICK | options)


def apart(noisy, sigma=None, **options):
    return np.stack([sosboost.denoise(one, sigma, **QUICK | options) for one in noisy])


def groups_of(noisy, sigma):
    channels = {at: NoisyStack(one[None, ..., None], sigma) for at, one in enumerate(noisy)}
    return groups_among(channels, Method())


def gains(clean, noisy, sigma=None, **options):
    """Of each channel over being denoised alone, in dB."""
    results = (way(noisy, sigma, **options) for way in (apart, as_channels))
    alone, joint = (np.nanmean((one - clean) ** 2, axis=(-2, -1)) for one in results)
    return 10 * np.log10(alone / joint)


def test_every_band_gains_whatever_its_units_and_its_noise(with_noise):
    gain, offset = np.geomspace(0.01, 300, 6)[:, None, None], np.arange(6)[:, None, None] * 500
    noisy = with_noise(cube(6), np.array([10, 20, 14, 25, 12, 18])[:, None, None])
    each = gains(cube(6) * gain + offset, noisy * gain + offset, denoiser="bm3d")
    assert each.mean() > 3
    assert each.min() > 0.3  # The least noisy band has least to learn from the others.


def test_counts_of_photons_gain_and_keep_their_mean():
    clean = cube(6) / 20
    noisy = np.random.default_rng(0).poisson(clean)
    result = as_channels(noisy)
    errors = [((one - clean) ** 2).mean(axis=(1, 2)) for one in (apart(noisy), result)]
    assert 10 * np.log10(np.divide(*errors)).min() > 1
    np.testing.assert_allclose(result.mean((1, 2)), noisy.mean((1, 2)), rtol=2e-3)


@pytest.mark.parametrize("sigma", [None, 15])
def test_noise_that_the_bands_share_is_still_removed(sigma, with_noise):
    noise = gaussian_filter(with_noise(np.zeros((6, 64, 64)), 1), (0.8, 0, 0), mode="wrap")
    each = gains(cube(6), cube(6) + 15 * noise / noise.std(), sigma, denoiser="bm3d")
    assert each.mean() > 0.7
    assert each.min() > -0.3


def test_channels_that_share_a_cameras_coarse_grain_stay_apart(with_noise):
    grain = gaussian_filter(with_noise(np.zeros((9, 64, 64)), 45), (0, 0.8, 0.8))
    clean = gaussian_filter(cube(8), (0, 1, 1))
    assert groups_of(clean + grain[:8], None)
    assert not groups_of(clean + grain[8] + 0.3 * grain[:8], None)


@pytest.mark.parametrize("axis", ["frames", "columns"])
@pytest.mark.filterwarnings("ignore::sosboost.errors.SceneWarning")
def test_noise_that_varies_is_followed(axis, with_noise):
    clean, sigma = np.stack([cube(4)] * 2, axis=1), np.array([8, 25])[:, None, None]
    if axis == "columns":
        clean, sigma = np.tile(cube(4), (1, 2, 2)), np.linspace(5, 30, 128)
    assert gains(clean, with_noise(clean, sigma)).min() > 0.3


def test_unrelated_and_constant_channels_are_denoised_as_if_alone(with_noise):
    noisy = with_noise(np.concatenate([[OTHER], cube(4), [OTHER]]), 15)
    noisy[5] = 7
    assert [group.members for group in groups_of(noisy, 15)] == [[1, 2, 3, 4]]
    np.testing.assert_array_equal(as_channels(noisy, 15)[[0, 5]], apart(noisy[[0, 5]], 15))


def test_two_stains_in_the_same_cells_stay_apart(with_noise):
    fields = gaussian_filter(with_noise(np.zeros((3, 96, 96)), 1), (0, 2, 2))
    cells = gaussian_filter(fields[2], 8) > 0
    noisy = with_noise(cells * (100 + 100 * (fields[:2] > 0.1)), 15, seed=1)
    assert np.corrcoef(noisy.reshape(2, -1))[0, 1] > 0.6
    assert not groups_of(noisy, 15)


def test_stains_of_about_one_photon_stay_apart(with_noise):
    fields = gaussian_filter(with_noise(np.zeros((5, 128, 128)), 1), (0, 2, 2))
    cells = gaussian_filter(fields[4], 8) > 0
    counts = np.random.default_rng(1).poisson(0.2 + cells * (0.5 + 2 * (fields[:4] > 0.1)))
    assert not groups_of(counts, None)


def test_a_small_feature_with_its_own_spectrum_stays_in_its_own_bands(with_noise):
    noisy, feature = with_noise(cube(16), 15), np.zeros((16, 64, 64))
    feature[[3, 9], 20:26, 30:36] = 40
    before, after = (as_channels(one, 15, denoiser="bm3d") for one in (noisy, noisy + feature))
    kept = (after - before)[:, 20:26, 30:36].mean(axis=(1, 2)) / 40
    assert kept[[3, 9]].min() > 0.7
    assert abs(np.delete(kept, [3, 9]).mean()) < 0.05
    assert np.delete(kept, [3, 9]).std() < 2 * 15 / 6 / 40  # Twice the noise of such a mean.


@pytest.mark.parametrize("count", [2, 12])
def test_the_mix_loses_nothing(count, with_noise):
    noisy = with_noise(cube(max(count, 5))[:count], 15)
    [group] = groups_of(noisy, 15)
    np.testing.assert_allclose(group.mix.inverse(group.mix.forward(noisy)), noisy, atol=1e-3)


def test_a_hole_in_one_band_does_not_show_in_the_others(with_noise):
    noisy = with_noise(cube(6), 15)
    noisy[2, 10:40, 20:50] = noisy[:, 60:, :9] = np.nan
    result = as_channels(noisy, 15)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(noisy))
    errors = [(one - cube(6))[[1, 3], 10:40, 20:50].std() for one in (result, apart(noisy, 15))]
    assert errors[0] < 0.9 * errors[1]


def test_the_callback_gets_each_channels_own_steps(with_noise):
    noisy, steps = with_noise(cube(5), 15), []
    options = {"steps": 2, "callback": lambda *step: steps.append(step), "channel_axis": 0}
    result = sosboost.boost(noisy, 15, **QUICK | options)
    assert [number for number, _ in steps] == [1, 2] * 5
    np.testing.assert_allclose([x for _, x in steps[::2]], as_channels(noisy, 15), atol=1e-3)
    np.testing.assert_array_equal([x for _, x in steps[1::2]], result)


def test_grain_is_given_back_to_the_channels_once(with_noise):
    noisy = with_noise(cube(5), 15)
    expected = 0.7 * as_channels(noisy, 15) + 0.3 * noisy
    np.testing.assert_allclose(as_channels(noisy, 15, keep_grain=0.3), expected, atol=1e-3)


def test_an_outside_denoiser_gets_the_channels_themselves(with_noise):
    noisy = with_noise(cube(5), 15)
    result = as_channels(noisy, 15, denoiser=lambda image, _: np.minimum(image, 150))
    np.testing.assert_allclose(result, np.minimum(noisy, 150), atol=1e-3)


@pytest.mark.filterwarnings("ignore:banding")
@pytest.mark.parametrize("layout", ["wide", "stack"])
@pytest.mark.filterwarnings("ignore::sosboost.errors.SceneWarning")
def test_a_dask_array_gives_numpys_result(layout, with_noise, small_blocks, monkeypatch):
    da = pytest.importorskip("dask.array")
    small_blocks()
    monkeypatch.setattr("sosboost.channels.components.MIXED_AT_ONCE", 20_000)
    clean = np.tile(cube(4), (1, 1, 4)) if layout == "wide" else np.stack([cube(6)] * 2, axis=1)
    noisy = with_noise(clean, 15)
    noisy[1, ..., :5, :5] = -999
    lazy = as_channels(da.from_array(noisy, 37), 15, no_data=-999)
    result = as_channels(noisy, 15, no_data=-999)
    np.testing.assert_allclose(lazy.compute(), result, atol=1e-3)
    assert (result - clean)[0].std() < 0.9 * (apart(noisy[:1], 15) - clean[:1]).std()


def test_a_blank_frame_of_one_channel_stays_blank_and_harms_no_other(camera, with_noise, decibels):
    clean = np.broadcast_to(
        camera[:64, :64] * np.linspace(0.6, 1, 5)[:, None, None], (4, 5, 64, 64)
    )
    noisy = with_noise(clean, 15)
    options = {"channel_axis": 1, "denoiser": "wavelet"}
    whole = sosboost.denoise(noisy, 15, **options)
    noisy[::2, 2] = 0
    result = sosboost.denoise(noisy, 15, **options)
    assert not result[::2, 2].any()
    for channel in (0, 4):
        with_blanks, without = (decibels(clean[:, channel], x[:, channel]) for x in (result, whole))
        assert with_blanks > without - 0.6
