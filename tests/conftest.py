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
    from sosboost.blocks import join, plan
    from sosboost.compute import windows

    def shrink():
        monkeypatch.setattr(windows, "WIDE_FROM", 10_000)
        monkeypatch.setattr(windows, "_AT_ONCE", 4096)
        monkeypatch.setattr(plan, "_STRIDE", 120)
        monkeypatch.setattr(plan, "_MARGIN", 32)
        monkeypatch.setattr(join, "_FADE", 16)

    return shrink


@pytest.fixture(scope="session")
def restored_frames():
    """The results of a stack (frames, H, W, C) on 0 to 255, in the order of its frames."""
    from sosboost.blocks.run import Running, restore_stack
    from sosboost.blocks.stack import NoisyStack
    from sosboost.restore.results import Receiver

    def restored(pixels, method, source=None, on_step=None, map=None, grid=()):
        found, stack = [], NoisyStack(pixels, source, 255, grid=grid)
        restore_stack(stack, method, Receiver(found.append, on_step), Running(map))
        return sorted(found, key=lambda one: one.frame)

    return restored
