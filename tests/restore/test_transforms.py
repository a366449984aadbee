"""Each transform does what it says, and its inverse undoes it."""

import numpy as np
import pytest

from sosboost.boosting.method import Method
from sosboost.noise.curve import Curve
from sosboost.noise.model import NoiseModel
from sosboost.noise.place import LevelMap
from sosboost.noise.stabilise import Stabiliser
from sosboost.restore.transforms import Decorrelate, EqualiseByPlace, FillHoles, Stabilise
from sosboost.restore.whitening import WhitenedFrame

PHOTONS = Curve("poisson-gaussian", 10, np.array([1.0, 400]), np.array([1.0, 400]), (0, 500))
MIXING = np.array([[1, 1, 1], [2, 0, -2], [0.5, -1, 0.5]])


def stabilised(frame, *others):
    stabilise = Stabilise(frame, Stabiliser((PHOTONS,) * 3, 10), np.zeros(3), 0.5, 1e6)
    return WhitenedFrame(frame, [stabilise, *others], NoiseModel.white(10, 3), Method())


@pytest.mark.parametrize(
    "make", [FillHoles, lambda: Decorrelate(MIXING), lambda: EqualiseByPlace(LevelMap(MIXING + 3))]
)
def test_the_round_trip_gives_the_frame_back(make, astronaut):
    frame = astronaut[:70, :45].astype(np.float32)
    way = stabilised(frame, make())
    np.testing.assert_allclose(way.inverse(way.forward()), frame, atol=0.02)


def test_photon_noise_gets_one_level():
    frame = np.random.default_rng(0).poisson(np.broadcast_to([20, 100, 400], (100, 100, 3)))
    assert stabilised(frame).forward().std(axis=(1, 2)) == pytest.approx(5, rel=0.03)


def test_holes_are_filled_for_the_denoiser_and_come_back():
    frame = np.full((20, 20, 3), 100.0)
    frame[3:9, 5:7] = np.nan
    way = stabilised(frame, FillHoles())
    planes = way.forward()
    assert np.ptp(planes) < 1e-3
    np.testing.assert_allclose(way.inverse(planes), frame, atol=0.02)


def test_noise_gets_one_level_at_every_place():
    noise = np.random.default_rng(0).normal(size=(1, 64, 256)) * np.repeat([1, 4], 128)
    levels = LevelMap(np.repeat([[1.0, 4.0]], 64, axis=1))
    planes = EqualiseByPlace(levels).forward(noise.astype(np.float32))
    assert (planes[..., :120].std(), planes[..., 136:].std()) == pytest.approx((1, 1), rel=0.05)
