import os
import time
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def gray():
    return np.random.default_rng(0).uniform(-40, 300, (1, 13, 18)).astype(np.float32)


@pytest.fixture
def colour():
    return np.random.default_rng(1).uniform(-40, 300, (3, 13, 18)).astype(np.float32)


@pytest.fixture
def ends():
    """Whether the process with this id is gone, or soon will be."""

    def check(pid):
        for _ in range(200):
            try:
                os.kill(pid, 0)
                if Path("/proc").is_dir() and ") Z" in Path(f"/proc/{pid}/stat").read_text():
                    return True
            except (ProcessLookupError, FileNotFoundError):
                return True
            time.sleep(0.05)
        return False

    return check
