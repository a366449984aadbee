"""A stack keeps its scene, or says that it could not."""

import numpy as np
import pytest
from scipy import ndimage

import sosboost
from sosboost.boosting.method import Method
from sosboost.errors import NoiseWarning, SceneWarning
from sosboost.notes import Kind

pytestmark = pytest.mark.filterwarnings("error")


def cells(side=96):
    """Dark discs in a bright ground."""
    random, places = np.random.default_rng(0), np.indices((side, side))
    centres = random.uniform(0, side, (side**2 // 170, 2, 1, 1))
    inside = (np.hypot(*(places - centres).swapaxes(0, 1)) < 4.5).any(axis=0)
    return 1 - 0.5 * ndimage.gaussian_filter(1.0 * inside, 0.9)


def smeared(frames):
    """A sixth of each pixel passes to the next, as in a scanning microscope."""
    return 500 * frames + 100 * np.roll(frames, 1, axis=-1)


def share_kept(clean, result):
    detail = clean - clean.mean()
    return np.mean(result * detail) / detail.var()


def volume(count=8, side=64):
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(count, side, side)), 1.5)
    return 120 + 40 * np.tanh(field / field.std())


def test_frames_measure_the_noise_in_both_directions():
    noisy = smeared(np.random.default_rng(0).poisson(1.3 * cells(), (12, 96, 96)))
    model = sosboost.estimate_noise(noisy)
    assert model.correlation() == pytest.approx((0, 5 / 26), abs=0.05)
    assert model.spectra[0, :2, :2].mean() == pytest.approx(36 / 26, rel=0.15)


@pytest.mark.parametrize("run", [sosboost.denoise, sosboost.boost])
def test_faint_cells_keep_their_contrast(run):
    clean = smeared(1.3 * cells())
    noisy = smeared(np.random.default_rng(0).poisson(1.3 * cells(), (12, 96, 96)))
    assert share_kept(clean, run(noisy)) > 0.7


def test_very_few_smeared_photons_keep_their_brightness():
    noisy = smeared(np.random.default_rng(0).poisson(0.4 * cells(), (4, 96, 96)))
    assert sosboost.denoise(noisy, preset="fast").mean() == pytest.approx(noisy.mean(), rel=0.02)


def test_a_sensors_pattern_still_counts_as_noise(camera, with_noise):
    noisy = with_noise(np.stack([with_noise(camera, 9, seed=1)] * 6), 12)
    assert sosboost.estimate_noise(noisy).sigma == pytest.approx(15, rel=0.07)


def test_a_transient_keeps_its_height_and_does_not_come_early():
    rows, columns = np.indices((96, 96)) % 24 - 12
    discs, since = np.hypot(rows, columns) < 6, np.arange(20) - 10
    clean = np.full((20, 96, 96), 10.0)
    clean[:, discs] = (20 + 4 * (since >= 0) * np.exp(-np.abs(since) / 4))[:, None]
    trace = sosboost.boost(np.random.default_rng(0).poisson(clean))[:, discs].mean(axis=1)
    rise = (trace - trace[:4].mean()) / 4
    assert rise[10] > 0.85
    assert abs(rise[9]) < 0.15


def test_a_given_sigma_that_takes_scene_draws_a_warning(with_noise):
    noisy = with_noise(volume(), 4)
    sosboost.denoise(noisy, 4, preset="fast")
    with pytest.warns(SceneWarning, match="repeats from frame to frame"):
        sosboost.denoise(noisy, 14, preset="fast")


def test_a_dask_array_is_checked_too(with_noise):
    noisy = pytest.importorskip("dask.array").from_array(with_noise(volume(), 4), 4)
    with pytest.warns(SceneWarning, match="repeats from frame to frame"):
        sosboost.denoise(noisy, 14, preset="fast").compute()


def test_still_texture_that_passes_for_noise_gets_a_second_try(with_noise, restored_frames):
    clean = np.stack([with_noise(np.full((64, 64), 100.0), 12, seed=1)] * 6)
    frames = restored_frames(with_noise(clean, 4)[..., None], Method(preset="fast"))
    assert [one.frame for one in frames] == list(range(6))
    assert {note.kind for note in frames[0].facts.notes} == {Kind.ESTIMATE_LOWERED}
    assert share_kept(clean[0], frames[0].image[..., 0]) > 0.95
    assert frames[0].facts.scene_removed < 0.1


def test_a_wide_planes_frames_get_a_second_try_too(with_noise, small_blocks):
    small_blocks()
    clean = np.stack([with_noise(np.full((64, 200), 100.0), 12, seed=1)] * 3)
    with pytest.warns(NoiseWarning, match="took structure for noise"):
        result = sosboost.denoise(with_noise(clean, 3), preset="fast")
    assert share_kept(clean[0], result) > 0.9


def test_small_frames_follow_a_change_of_gain(camera, with_noise, restored_frames):
    clean = np.stack([ndimage.gaussian_filter(camera[:40, :40], 2)] * 8)
    noisy = with_noise(clean, np.repeat([8, 24], 4)[:, None, None])
    frames = restored_frames(noisy[..., None], Method(preset="fast"))
    assert [one.facts.sigma for one in frames] == pytest.approx([8] * 4 + [24] * 4, rel=0.2)


def test_a_series_of_contrasts_is_denoised_as_channels(with_noise, decibels):
    tissues = np.stack([volume(3, 48), volume(3, 48)[:, ::-1].swapaxes(1, 2)])
    clean = np.tensordot(np.random.default_rng(0).uniform(0.2, 1, (12, 2)), tissues, 1)
    noisy = with_noise(clean, 12)
    together, apart = (
        sosboost.denoise(noisy, 12, preset="fast", neighbours=n) for n in ("auto", 8)
    )
    assert decibels(clean, together) > decibels(clean, apart) + 1
