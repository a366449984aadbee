from pathlib import Path

import numpy as np
import pytest


def test_rician_from_a_flag_and_from_a_config(run, records):
    random = np.random.default_rng(0)
    np.save("a.npy", np.hypot(random.normal(30, 20, (64, 64)), random.normal(0, 20, (64, 64))))
    Path("c.toml").write_text("rician = true")
    line = "denoise -d wavelet --sigma 20 a.npy"
    run(f"{line} -o biased.npy"), run(f"{line} -o flag.npy --rician")
    assert records(f"{line} -o config.npy --config c.toml")[0]["settings"]["rician"]
    assert np.load("biased.npy").mean() == pytest.approx(37.5, abs=1)
    assert np.load("flag.npy").mean() == pytest.approx(30, abs=1.5)
    np.testing.assert_array_equal(np.load("config.npy"), np.load("flag.npy"))
