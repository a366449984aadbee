from itertools import pairwise

import numpy as np
import pytest

from sosboost.boosting.method import Boosting, Method
from sosboost.compute.progress import listening, part
from sosboost.compute.threads import budget, ordered_map
from sosboost.engine.tasks.meter import Meter
from sosboost.restore.pipeline import restore


@pytest.mark.parametrize("jobs", [1, 2])
def test_nested_work_adds_up_to_its_share_and_no_more(jobs):
    def work(item):
        for _ in range(3):  # The third asks for more than is left.
            with part(0.5, samples=7):
                pass
        return item

    heard = []
    with budget(jobs), listening(lambda *report: heard.append(report)):
        assert list(ordered_map(work, iter("abcd"), samples=100)) == list("abcd")
    assert heard == [(0.125, 100)] * 8


@pytest.mark.parametrize(
    ("method", "shape"),
    [
        (Method(scheme="learned", neighbours=8), (8, 32, 32)),
        (Method(preset="fast"), (1, 16, 1300)),
        (Method(preset="fast", scheme="sos", boosting=Boosting(steps=3)), (1, 16, 600)),
    ],
)
def test_progress_is_steady_within_a_block_and_changes_no_result(method, shape):
    stack = np.random.default_rng(0).normal(100, 20, (*shape, 1)).astype(np.float32)
    shown = [0.0]
    meter = Meter(lambda fraction, words: shown.append(fraction), len(stack), method)
    options = {"noise": 20.0, "data_range": 255.0}
    with meter.watching(stack.shape[1:]):
        watched = [one.image for one in restore(stack, method, on_step=meter.step, **options)]
    assert all(0 <= after - before <= 0.1 for before, after in pairwise(shown))
    assert shown[-1] == pytest.approx(1)
    np.testing.assert_array_equal(watched, [one.image for one in restore(stack, method, **options)])
