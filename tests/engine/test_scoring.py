import numpy as np
import pytest

from sosboost.engine.tasks.scoring import Score, Truth

CLEAN = np.zeros((2, 8, 8, 1), np.float32)


@pytest.mark.parametrize("errors", [([4], [3, 2, 1]), ([3, 2, 1], [4])])
def test_a_frame_that_settles_early_keeps_its_last_error(errors):
    score = Score(Truth([CLEAN], None), data_range=10)
    for frame, steps in enumerate(errors):
        for error in steps:
            score.add_step((0, frame), CLEAN[0] + error)
        score.add_frame((0, frame), CLEAN[0] + 10, CLEAN[0] + steps[-1], len(steps))
    mean_squares = np.array([16 + 9, 16 + 4, 16 + 1]) / 2
    assert score.scores().psnr_steps == pytest.approx(10 * np.log10(100 / mean_squares))
    assert score.scores().psnr_noisy == pytest.approx(0)


def test_an_image_of_nan_has_no_figures():
    score = Score(Truth([CLEAN], None), data_range=1)
    score.add_frame((0, 0), CLEAN[0] + np.nan, CLEAN[0] + np.nan, steps=1)
    assert score.scores() is None
