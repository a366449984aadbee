"""Values past a stated limit get one line that gives it."""

from pathlib import Path

import numpy as np
import pytest

import sosboost
from sosboost.errors import UsageError


@pytest.mark.parametrize(
    ("flags", "limit"),
    [
        *((f"--{name} 1e300", "1e+30") for name in ("sigma", "add-noise", "data-range")),
        *((f"--{name} 1e300", "1000") for name in ("strength", "sigma-scale", "rho", "tau")),
        ("--steps 1000000000", "10000"),
        pytest.param(f"--seed {'9' * 400}", "300 digits", id="seed"),
    ],
)
def test_a_huge_flag_is_refused(image, refused, flags, limit):
    assert f"at most {limit}" in refused(f"boost {image('a.png')} -o out {flags}")


@pytest.mark.parametrize(
    "wrong", [{"sigma": 1e300}, {"strength": 1e300}, {"steps": 10**9}, {"seed": 1.5}]
)
def test_python_has_the_same_limits(wrong):
    with pytest.raises(UsageError, match=f"^{next(iter(wrong))} must be"):
        sosboost.boost(np.zeros((8, 8)), **{"sigma": 5} | wrong)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("inputs = " + "[" * 5000, "nested more than 50 deep"),
        ("seed" + ".a" * 1200 + " = 1", "nested more than 50 deep"),
        ("seed = " + "9" * 5000, "more than 300 digits"),
        ("seed = 0x" + "f" * 5000, "more than 300 digits"),
        ('log = "a\\u0000.csv"', "log holds a NUL"),
        ('params = ["prior=a\\u0000.npz"]', "params.prior holds a NUL"),
    ],
    ids=range(6),
)
def test_a_config_past_a_limit_is_refused(image, refused, text, cause):
    Path("c.toml").write_text(text)
    assert cause in refused(f"boost {image('a.png')} -o out --config c.toml")
