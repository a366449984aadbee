import numpy as np
import pytest
from hypothesis import settings
from skimage import data

import sosboost  # noqa: F401 - it turns off the telemetry of onnxruntime before that loads

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def camera():
    """A 128x128 gray crop with edges, flat areas and texture, 0 to 255."""
    return data.camera()[100:228, 180:308].astype(np.float64)


@pytest.fixture(scope="session")
def astronaut():
    return data.astronaut()[30:158, 160:288].astype(np.float64)


@pytest.fixture(scope="session")
def with_noise():
    return lambda clean, sigma, seed=0: np.random.default_rng(seed).normal(clean, sigma)


@pytest.fixture(scope="session")
def decibels():
    """PSNR on a 0-255 scale, without clipping."""
    return lambda clean, image: 10 * np.log10(255**2 / (np.mean((image - clean) ** 2) + 1e-30))


@pytest.fixture
def small_blocks(monkeypatch):
    """From the call on, a plane of over 10,000 pixels is wide, and is cut every 120 pixels."""
    from sosboost.compute import windows
    from sosboost.restore import seams

    def shrink():
        monkeypatch.setattr(windows, "WIDE_FROM", 10_000)
        monkeypatch.setattr(windows, "_AT_ONCE", 4096)
        for name, value in {"_STRIDE": 120, "_MARGIN": 32, "_FADE": 16}.items():
            monkeypatch.setattr(seams, name, value)

    return shrink
