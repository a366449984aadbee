"""The shipped networks, as the installed onnxruntime runs them."""

import numpy as np
import onnx
import onnxruntime
import pytest

from sosboost.boosting.learned import network_file
from sosboost.boosting.step_inputs import CONDITIONS, VIEWS


def run(model, **inputs):
    return onnxruntime.InferenceSession(model.SerializeToString()).run(None, inputs)[0]


@pytest.mark.parametrize(("name", "channels"), [("gray", 1), ("colour", 3), ("photo", 3)])
def test_conditions_count_alike_as_an_input_and_as_a_constant(name, channels):
    random = np.random.default_rng(0)
    views = random.normal(size=(1, VIEWS * channels, 32, 32)).astype("f4")
    conditions = random.normal(0, 0.5, (1, CONDITIONS)).astype("f4")
    model = onnx.load(network_file(name))
    given = run(model, views=views, conditions=conditions)
    model.graph.input.remove(next(each for each in model.graph.input if each.name == "conditions"))
    model.graph.initializer.append(onnx.numpy_helper.from_array(conditions, "conditions"))
    assert np.std(run(model, views=views) - given) < 0.01 * given.std()
