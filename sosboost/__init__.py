"""Batch image denoising with Romano and Elad's SOS boosting."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from sosboost.errors import SosboostError

if TYPE_CHECKING:
    from sosboost.api import (
        NoiseModel,
        boost,
        denoise,
        estimate_noise,
        load_noise,
        share_disagreement,
        tau_star,
    )

# Without this, onnxruntime makes a device identifier and queues events for its makers. Every
# process of ours imports this module first, and so does a cluster's worker.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

__version__ = "0.4.0"
__all__ = [
    "NoiseModel",
    "SosboostError",
    "boost",
    "denoise",
    "estimate_noise",
    "load_noise",
    "share_disagreement",
    "tau_star",
]


def __getattr__(name: str) -> Any:
    # Lazy, so that `sosboost --help` imports neither NumPy nor numba.
    if name in __all__:
        return getattr(import_module("sosboost.api"), name)
    raise AttributeError(f"module 'sosboost' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
