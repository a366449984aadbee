"""`-p KEY=VALUE` for the arguments of a `py:` function."""

import numpy as np
import pytest

import sosboost
from sosboost.denoisers.outside.keywords import Keywords
from sosboost.errors import UsageError


def mine(image, sigma, k=3, mode="same", *, fast=False, weight=1.0, label: str, mask=None):
    pass


@pytest.mark.parametrize(
    ("key", "given", "value"),
    [
        ("k", "12", 12),
        ("k", "0.5", 0.5),
        ("k", "auto", "auto"),
        ("k", [1, 2], [1, 2]),
        ("mode", "12", "12"),
        ("label", "true", "true"),
        ("fast", "no", False),
        ("weight", "2", 2.0),
        ("mask", "True", True),
        ("mask", "none", None),
    ],
)
def test_a_value_gets_its_type(key, given, value):
    found = Keywords.of(mine).read("py:mine", {key: given}, [])[key]
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"kk": "1"}, "unknown setting 'kk' for py:mine; its settings are: scale, k, mode, fast"),
        ({"sigma": "1"}, "unknown setting 'sigma'"),
        ({"fast": "maybe"}, "fast must be true or false"),
        ({"k": lambda: 0}, "k cannot be sent to another process"),
    ],
)
def test_refusals(params, message):
    with pytest.raises(UsageError, match=message):
        Keywords.of(mine).read("py:mine", params, ["scale"])


def test_a_function_may_take_any_keyword():
    assert Keywords.of(lambda image, sigma, **more: 0).read("f", {"k": "1"}, []) == {"k": 1}


def test_the_function_gets_its_keywords_and_not_our_settings(tmp_path):
    file = tmp_path / "shifting.py"
    file.write_text("def f(image, sigma, by_k=0, scale=0):\n    return image + by_k + scale\n")
    params = {"by-k": "12", "scale": "255"}
    image = np.random.default_rng(0).normal(100, 20, (16, 16))
    result = sosboost.denoise(image, 20, denoiser=f"py:{file}:f", params=params, data_range=255)
    np.testing.assert_allclose(result, image + 12, atol=1e-3)
