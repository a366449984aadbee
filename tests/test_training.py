"""The examples that the networks learn from still come out of today's core."""

import hashlib
import tomllib
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage import data

import sosboost


@pytest.mark.parametrize(
    ("kind", "channels"), [("estimated_noise", 3), ("photo_noise", 3), ("stack_noise", 1)]
)
def test_an_examples_first_estimate_is_nearer_the_truth(kind, channels, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1])
    from training.step import examples

    monkeypatch.setattr(examples, "SIDE", 96)
    Image.fromarray(data.astronaut()).save(photo := tmp_path / "photo.png")
    random = np.random.default_rng(0)
    tries = (getattr(examples, kind)([photo], channels, random) for _ in range(9))
    [example] = islice((one for found in tries for one in found), 1)
    assert example.planes.shape[::2] == (channels, 96)
    removed, error = example.planes[:, 0], example.planes[:, -1]  # In sigmas.
    assert 0 < error.std() < (removed - error).std()
    if kind != "photo_noise":  # Its estimate has the coarse noise too, which sigma does not count.
        assert error.std() < 1


PACKAGE = Path(sosboost.__file__).parent
WEIGHTS = sorted(path for kind in ("npz", "onnx") for path in PACKAGE.rglob(f"*.{kind}"))


@pytest.mark.parametrize("weights", WEIGHTS, ids=lambda path: path.name)
def test_shipped_weights_are_those_that_their_record_describes(weights):
    record = tomllib.loads(weights.with_suffix(".toml").read_text("utf-8"))
    assert record["sha256"] == hashlib.sha256(weights.read_bytes()).hexdigest()
