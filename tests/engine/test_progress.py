from itertools import pairwise

import numpy as np
import pytest

from sosboost.boosting.method import Boosting, Method
from sosboost.compute.progress import listening, part
from sosboost.compute.threads import budget, ordered_map
from sosboost.engine.tasks.meter import Meter


@pytest.mark.parametrize("jobs", [1, 2])
def test_nested_work_adds_up_to_its_share_and_no_more(jobs):
    def work(item):
        for _ in range(3):  # The third asks for more than is left.
            with part(0.5):
                pass
        return item

    heard = []
    with budget(jobs), listening(heard.append):
        assert list(ordered_map(work, iter("abcd"), is_progress=True)) == list("abcd")
        list(ordered_map(work, "efg"))  # Other work is silent.
    assert heard == [0.125] * 8


@pytest.mark.parametrize(
    ("method", "shape"),
    [
        (Method(scheme="learned", neighbours=8), (8, 32, 32)),
        (Method(preset="fast"), (1, 16, 1300)),
        (Method(preset="fast", scheme="sos", boosting=Boosting(steps=3)), (1, 16, 600)),
    ],
)
def test_progress_is_steady_within_a_block_and_changes_no_result(method, shape, restored_frames):
    stack = np.random.default_rng(0).normal(100, 20, (*shape, 1)).astype(np.float32)
    shown = [0.0]
    meter = Meter(lambda fraction, words: shown.append(fraction), len(stack))
    with listening(meter.advance):
        watched = [one.image for one in restored_frames(stack, method, 20)]
    assert all(0 <= after - before <= 0.1 for before, after in pairwise(shown))
    assert shown[-1] == pytest.approx(1)
    np.testing.assert_array_equal(
        watched, [one.image for one in restored_frames(stack, method, 20)]
    )
