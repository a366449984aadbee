"""Which trained weights this release has, so that a gate can tell a retraining from a loss."""

import hashlib
from functools import cache
from pathlib import Path

import sosboost

_WEIGHTS = ("boosting/**/*.onnx", "noise/**/*.npz")


@cache
def networks_digest() -> str:
    """Of the learned step's networks and the noise estimate's."""
    package, digest = Path(sosboost.__file__).parent, hashlib.sha256()
    for pattern in _WEIGHTS:
        for path in sorted(package.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()
