from itertools import chain

import numpy as np
import pytest
from skimage import data

import sosboost
from sosboost.blocks.plan import frame_spans
from sosboost.boosting.method import Method
from sosboost.errors import UsageError

SCENE = data.camera().astype(np.float64)


def film(count, top=100, left=200, side=48):
    return np.stack([SCENE[top + at :, left + 2 * at :][:side, :side] for at in range(count)])


def unrelated(side=48):
    return np.concatenate([film(1, *at, side) for at in [(100, 200), (380, 240), (150, 30)]])


@pytest.fixture
def restored(restored_frames):
    def restored(stack, sigma=20, neighbours=None, **options):
        return restored_frames(stack[..., None], Method(neighbours=neighbours), sigma, **options)

    return restored


@pytest.mark.parametrize("options", [{}, {"rho": 0.3, "steps": 2}, {"neighbours": 1}])
def test_neighbours_gain_under_each_scheme(options, with_noise, decibels):
    clean = film(6)
    noisy = with_noise(clean, 20)
    alone = sosboost.boost(noisy, 20, **options | {"neighbours": 0})
    assert decibels(clean, sosboost.boost(noisy, 20, **options)) > decibels(clean, alone) + 1


def test_colour_gains_too(astronaut, with_noise, decibels):
    clean = np.stack([astronaut[40 + at : 80 + at, 40:80] for at in range(5)])
    noisy = with_noise(clean, 20)
    alone, joined = (
        sosboost.denoise(noisy, 20, channel_axis=-1, neighbours=n) for n in (0, "auto")
    )
    assert decibels(clean, joined) > decibels(clean, alone) + 1


def test_unrelated_or_repeated_frames_are_denoised_alone(restored, with_noise):
    for noisy in with_noise(unrelated(), 20), with_noise(film(1), 20).repeat(3, axis=0):
        alone = sosboost.boost(noisy, 20, neighbours=0)
        np.testing.assert_array_equal(sosboost.boost(noisy, 20), alone)
        assert [one.facts.neighbours for one in restored(noisy, neighbours=2)] == [2] * 3


def test_nothing_crosses_a_scene_cut(restored, with_noise):
    noisy = with_noise(np.concatenate([film(3), film(3, 380, 240)]), 20)
    other = np.concatenate([with_noise(film(3), 20, seed=1), noisy[3:]])
    first, second = (restored(stack) for stack in (noisy, other))
    assert all(one.facts.neighbours for one in first)
    # Only the scale of the workspace is shared.
    np.testing.assert_allclose(first[3].image, second[3].image, atol=1.5)


@pytest.mark.parametrize("axis", [0, 1])
def test_four_dimensions_use_the_axis_that_helps(restored, axis, with_noise):
    films = np.stack([film(3, *at) for at in [(100, 200), (380, 240), (150, 30)]], axis=1 - axis)
    frames = restored(with_noise(films.reshape(9, 48, 48), 20), grid=(3, 3))
    assert [(one.frame, one.facts.axis, one.facts.neighbours > 0) for one in frames] == [
        (at, axis, True) for at in range(9)
    ]


def test_a_quiet_frame_gets_its_own_noise_estimate(restored, with_noise):
    noisy = with_noise(film(3, 20, 20, side=96), np.reshape([4, 16, 16], (3, 1, 1)))
    sigmas = [one.facts.sigma for one in restored(noisy, None, neighbours=0)]
    assert sigmas == pytest.approx([4, 16, 16], rel=0.15)
    assert sigmas[1] == sigmas[2]


def test_a_rising_gain_parts_frames_unless_they_can_help_each_other(restored, with_noise):
    def estimates(clean, **options):
        noisy = with_noise(clean, np.reshape([14, 19], (2, 1, 1)))
        return len({one.facts.sigma for one in restored(noisy, None, **options)})

    related = film(2, side=96)
    assert estimates(related) == 1
    assert estimates(related, neighbours=0) == 2
    assert estimates(np.stack([related[0], related[1, ::-1]])) == 2


def test_missing_pixels_stay_missing_and_harm_no_neighbour(with_noise, decibels):
    clean = film(4)
    noisy = with_noise(clean, 20)
    noisy[1, 10:20, 10:20] = np.nan
    result = sosboost.denoise(noisy, 20)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(noisy))
    assert decibels(clean[2], result[2]) > decibels(clean[2], sosboost.denoise(noisy[2], 20))


def test_the_callback_gets_the_steps_of_one_frame_after_another(with_noise):
    seen = []
    result = sosboost.boost(with_noise(film(3), 20), 20, callback=lambda *step: seen.append(step))
    assert [number for number, _ in seen] == [1, 2] * 3
    np.testing.assert_array_equal([image for _, image in seen[1::2]], result)


@pytest.mark.parametrize("count", [2, 32, 33, 4000])
def test_blocks_deliver_each_frame_once_with_context(count):
    cut = frame_spans(range(count), (count, 512, 512, 1), Method())
    assert list(chain(*(span.own for span in cut))) == list(range(count))
    assert max(len(block.seen) for block in cut) <= 32
    assert all(block.positions().start == 4 for block in cut[1:])


@pytest.mark.parametrize(
    "options", [{"neighbours": -1}, {"neighbours": 1.5}, {"neighbours": 2, "denoiser": "nlm"}]
)
def test_wrong_neighbours_are_refused(options):
    with pytest.raises(UsageError, match="neighbours"):
        sosboost.denoise(film(2), 20, **options)
