"""One suite for all built-in denoisers, through the public functions."""

import numpy as np
import pytest

import sosboost
from sosboost.compute import tiles
from sosboost.denoisers import bm3d, nlm
from sosboost.errors import UsageError

# PSNR at sigma 25, gray and colour. The best Gaussian blur gives 25.8 and 27.1 dB.
FLOORS = {
    "bm3d": (28.7, 29.95),
    "nlm": (28.05, 28.4),
    "ksvd": (28.15, 29.5),
    "epll": (28.9, 30.1),
    "tv": (27.3, 28.95),
    "wavelet": (26.9, 29.15),
}
OUR_OWN = ("bm3d", "nlm", "ksvd", "epll")
every = pytest.mark.parametrize("name", FLOORS)


@every
def test_reaches_its_floor(name, camera, astronaut, with_noise, decibels):
    for clean, axis, floor in zip((camera, astronaut), (None, -1), FLOORS[name], strict=True):
        result = sosboost.denoise(with_noise(clean, 25), 25, denoiser=name, channel_axis=axis)
        assert decibels(clean, result) > floor


@every
@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (7, 3), (19, 33), (1, 1, 3), (10, 9, 3)])
@pytest.mark.filterwarnings("ignore:sigma .* is far")
@pytest.mark.filterwarnings("ignore::sosboost.errors.NoiseWarning")
def test_flat_and_odd_images_survive(name, shape):
    options = {"denoiser": name, "channel_axis": -1 if len(shape) == 3 else None, "steps": 2}
    for level in (0, 77):
        flat = np.full(shape, level, np.uint8)
        np.testing.assert_allclose(sosboost.boost(flat, 25, **options), flat, atol=0.01)
    rough = np.random.default_rng(0).uniform(0, 255, shape)
    for sigma in (1e-6, 25, 1e4, None):
        result = sosboost.boost(rough, sigma, **options)
        assert result.shape == shape
        assert np.abs(result - 128).max() < 200


@every
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_the_scale_does_not_matter(name, preset, camera, with_noise, decibels):
    noisy, scores = with_noise(camera[:96, :96], 15), []
    scales = [(1, 0, "f4"), (1 / 255, 0, "f4"), (16, 1000, "u2"), (90, -20_000, "i2")]
    for gain, offset, kind in [*scales, (1e-9, 0, "f4"), (1e-3, 1e7, "f8"), (1e20, 0, "f4")]:
        image = (noisy * gain + offset).astype(kind)
        result = sosboost.boost(image, 15 * gain, denoiser=name, preset=preset, steps=2)
        scores.append(decibels(camera[:96, :96], (result.astype(float) - offset) / gain))
    assert np.ptp(scores) < 0.2


@every
def test_nan_stays_and_does_not_spread(name, camera, with_noise, decibels):
    noisy = with_noise(camera, 25)
    holed = noisy.copy()
    holed[10:30, 90:], holed[::17, ::13], holed[70, 70], holed[90, 3] = (
        np.nan,
        np.nan,
        np.inf,
        -3e38,
    )
    valid = holed == noisy
    whole, result = (sosboost.denoise(image, 25, denoiser=name) for image in (noisy, holed))
    np.testing.assert_array_equal(result[~valid], holed[~valid])
    assert decibels(camera[valid], result[valid]) > decibels(camera[valid], whole[valid]) - 0.3


@pytest.mark.parametrize("name", OUR_OWN)
def test_tiled_equals_untiled_at_any_thread_count(
    name, astronaut, with_noise, decibels, monkeypatch
):
    noisy = with_noise(astronaut[:90, :101], 25)

    def run(shape, jobs):
        for module in (tiles, nlm, bm3d):
            monkeypatch.setattr(module, "TILE_SHAPE", shape)
        return sosboost.denoise(noisy, 25, denoiser=name, channel_axis=-1, jobs=jobs)

    tiled = run((20, 37), 1)
    np.testing.assert_array_equal(run((20, 37), 3), tiled)
    # Sums are taken in another order, which now and then tips a near tie. BM3D tips more of them,
    # as it rounds each tile to 12 bits for matching.
    assert decibels(run((999, 999), 1), tiled) > (60 if name == "bm3d" else 80)


@pytest.mark.parametrize(
    ("name", "params", "message"),
    [
        ("bm3d", {"stepp": 2}, "unknown setting 'stepp' for bm3d; its settings are: step, window"),
        ("bm3d", {"window": 10}, "must be odd"),
        ("bm3d", {"hard_group": 12}, "powers of two"),
        ("nlm", {"patch": "2.5"}, "must be a whole number"),
        ("nlm", {"patch": 4}, "must be odd"),
        ("ksvd", {"atoms": 0}, "must be from 1 to 1024"),
        ("median", {}, "unknown denoiser 'median'; choose from bm3d"),
    ],
)
def test_a_wrong_setting_is_named(name, params, message):
    with pytest.raises(UsageError, match=message):
        sosboost.denoise(np.ones((9, 9)), 5, denoiser=name, params=params)
