"""The learned step gains, and can be trusted."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import sosboost
from sosboost.boosting import learned
from sosboost.boosting.method import Boosting, Method, RowWithScheme
from sosboost.restore import survey


@pytest.fixture(scope="module")
def photo():
    """Not among the photos that the network was fitted on."""
    return data.chelsea()[60:188, 130:258].astype(float)


@pytest.mark.parametrize("sigma", [2, 25, 100])
@pytest.mark.parametrize("channels", [1, 3])
def test_it_gains_over_bm3d(sigma, channels, photo, with_noise, decibels):
    clean = photo[..., :channels]
    noisy = with_noise(clean, sigma)
    plain, boosted = (
        decibels(clean, run(noisy, sigma, channel_axis=-1))
        for run in (sosboost.denoise, sosboost.boost)
    )
    # Sigma 2 leaves nothing to gain.
    assert boosted > plain + (0.15 if sigma > 2 else -0.02)


@pytest.mark.parametrize("preset", ["default", "fast"])
def test_the_network_for_photos_gains_on_a_cameras_noise(preset, with_noise, decibels):
    clean = data.rocket()[150:342, 250:442].astype(float)
    noisy = clean + ndimage.gaussian_filter(with_noise(0 * clean, 25), (0.7, 0.7, 0.4))
    plain, boosted = (
        decibels(clean, run(noisy, preset=preset, channel_axis=-1))
        for run in (sosboost.denoise, sosboost.boost)
    )
    assert boosted > plain + 0.15


def blur(image, sigma):
    return ndimage.gaussian_filter(image, 1.0, axes=(0, 1))


@pytest.mark.parametrize("denoiser", ["epll", "tv", "wavelet", "nlm", "ksvd", blur])
@pytest.mark.parametrize("channels", [1, 3])
def test_it_gains_after_any_denoiser(denoiser, channels, astronaut, with_noise, decibels):
    clean = astronaut[:96, :96, :channels]
    noisy, options = with_noise(clean, 25), {"denoiser": denoiser, "channel_axis": -1}
    plain = sosboost.denoise(noisy, 25, **options)
    boosted = sosboost.boost(noisy, 25, scheme="learned", **options)
    least = 0.1 if denoiser == "epll" else 0.3
    assert decibels(clean, boosted) > decibels(clean, plain) + least


@pytest.mark.parametrize(
    ("options", "scheme"),
    [
        ({}, "learned"),
        ({"denoiser": "tv", "preset": "fast", "boosting": Boosting(strength=0.8)}, "learned"),
        ({"denoiser": "nlm"}, "sos"),
        ({"denoiser": blur}, None),
        ({"denoiser": blur, "boosting": Boosting(rho=1)}, "sos"),
        ({"preset": "paper"}, "sos"),
        ({"tol": 0.01}, "sos"),
        ({"by_sigma": {10: RowWithScheme(), 25: RowWithScheme()}}, "learned"),
        ({"by_sigma": {10: RowWithScheme(), 25: Boosting()}}, "sos"),
        ({"by_sigma": {25: Boosting(steps=1)}}, "sos"),
        *(
            ({"boosting": Boosting(**{n: 1})}, "sos")
            for n in ("rho", "tau", "sigma_scale", "steps")
        ),
    ],
)
def test_what_auto_means(options, scheme):
    assert Method(scheme="auto", **options).chosen_scheme == scheme


def test_denoise_loads_no_network_runtime():
    script = "import sys, numpy, sosboost; sosboost.denoise(numpy.random.rand(64, 64))"
    subprocess.run(
        [sys.executable, "-c", f"{script}; sys.exit('onnxruntime' in sys.modules)"], check=True
    )


@pytest.mark.parametrize("sigma", [None, 20])
@pytest.mark.parametrize("channels", [1, 3])
def test_pure_noise_gets_no_structure(sigma, channels, with_noise):
    noisy = with_noise(np.full((128, 128, channels), 100.0), 20)
    plain, boosted = (
        run(noisy, sigma, channel_axis=-1) for run in (sosboost.denoise, sosboost.boost)
    )
    assert boosted.std() < min(plain.std(), 2)
    assert np.abs(boosted - 100)[4:-4, 4:-4].max() < 10


@pytest.mark.parametrize("sigma", [None, 10])
def test_flat_areas_keep_their_mean(sigma, with_noise):
    noisy = with_noise(np.kron([[20.0, 60], [120, 230]], np.ones((80, 80))), 10)
    before, after = (
        image.reshape(2, 80, 2, 80)[:, 8:-8, :, 8:-8].mean(axis=(1, 3))
        for image in (noisy, sosboost.boost(noisy, sigma))
    )
    np.testing.assert_allclose(after, before, rtol=0.01)


@pytest.mark.parametrize("sigma", [None, 10])
@pytest.mark.parametrize("peak", [100, 300, 3000])
def test_spots_keep_their_flux(sigma, peak, with_noise):
    spot = peak * np.exp(-(np.hypot(*np.indices((24, 24)) - 11.7) ** 2) / (2 * 1.5**2))
    noisy = with_noise(200 + np.tile(spot, (8, 8)), 10)
    before, after = (
        (image - 200).reshape(8, 24, 8, 24)[:, 6:18, :, 6:18].sum()
        for image in (noisy, sosboost.boost(noisy, sigma))
    )
    assert after == pytest.approx(before, rel=0.01)


@pytest.mark.parametrize("name", ["chelsea", "coins", "rocket"])
@pytest.mark.filterwarnings("ignore::sosboost.errors.NoiseWarning")
@pytest.mark.filterwarnings("ignore::sosboost.errors.SceneWarning")
def test_a_clean_picture_stays_clean(name, decibels):
    clean = np.atleast_3d(getattr(data, name)())[100:292, 100:292]
    assert decibels(1.0 * clean, sosboost.boost(clean, channel_axis=-1)) > 42


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize(("gain", "offset"), [(1e-6, 0), (257, -5000), (1, 1e5)])
def test_gain_and_offset_change_nothing_else(blind, gain, offset, photo, with_noise):
    noisy = with_noise(photo[..., 1], 20)
    expected = sosboost.boost(noisy, None if blind else 20)
    result = sosboost.boost(noisy * gain + offset, None if blind else 20 * gain)
    assert np.std((result - offset) / gain - expected) < 0.05


def test_strength_sets_how_much_is_removed(photo, with_noise):
    noisy = with_noise(photo[..., 0], 15)
    removed = [
        np.std(noisy - sosboost.boost(noisy, strength=s)) for s in (0.3, 0.5, 0.7, 0.85, 0.92, 1, 2)
    ]
    assert removed[1] < 0.8 * removed[5]
    assert removed == sorted(removed)


def test_tiles_leave_no_seam_and_threads_change_no_byte(photo, with_noise, monkeypatch):
    noisy = with_noise(photo[:125, :123], 25)
    whole = sosboost.boost(noisy, 25, channel_axis=-1)
    monkeypatch.setattr(learned, "_TILE", 40)
    one, three = (sosboost.boost(noisy, 25, channel_axis=-1, jobs=jobs) for jobs in (1, 3))
    np.testing.assert_array_equal(one, three)
    difference = np.abs(one - whole)
    # A hundredth of the noise, all over: the network rounds differently in another tile.
    assert 0 < difference.mean() < 0.25
    assert difference.max() < 3  # An eighth of the noise, where four tiles meet.


def test_the_network_for_photos_leaves_no_seam(photo, with_noise, monkeypatch):
    noisy = photo + ndimage.gaussian_filter(with_noise(0 * photo, 25), (0.7, 0.7, 0.4))
    whole = sosboost.boost(noisy, channel_axis=-1)
    monkeypatch.setattr(learned, "_TILE", 40)
    difference = np.abs(sosboost.boost(noisy, channel_axis=-1) - whole)
    assert 0 < difference.max() < np.std(noisy - photo) / 8


def test_each_tile_sees_the_estimate_as_it_was_before_any_change(monkeypatch):
    seen = []

    class Session:
        def run(self, _, inputs):
            seen.append(inputs["views"][0, 0])
            return [np.ones_like(inputs["views"][:, :1])]

    monkeypatch.setattr(learned, "_session", lambda _: Session())
    monkeypatch.setattr(learned, "_TILE", 32)
    noisy, estimate = np.zeros((2, 1, 130, 100), np.float32)
    improved = learned.LearnedStep(np.eye(1), None, True, False)(noisy, estimate, 1.0)
    assert len(seen) == 12 and not any(removed.any() for removed in seen)
    np.testing.assert_array_equal(improved, 1)


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (7, 9)])
def test_tiny_images(shape, with_noise):
    result = sosboost.boost(with_noise(np.full(shape, 100.0), 5), 5)
    np.testing.assert_allclose(result, np.full(shape, 100.0), atol=12)


def test_coarse_noise_that_reads_low_is_not_drawn_as_detail(monkeypatch):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(160, 160)), 0.9)
    noisy = 100 + 12 * noise / noise.std()
    model = sosboost.estimate_noise(noisy)
    low = replace(model, sigma=0.65 * model.sigma, curves=(model.curves[0].scaled(0.65),))
    monkeypatch.setattr(survey, "estimate", lambda *_: low)
    assert sosboost.boost(noisy).std() < 1.02 * sosboost.denoise(noisy).std()
