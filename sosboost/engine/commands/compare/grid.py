"""The combinations of options that a comparison runs, and their names."""

import shlex
from collections.abc import Mapping
from typing import NamedTuple

from sosboost.amount import Amount
from sosboost.engine.planning.request import ImageOptions

PLAIN = "none"
"""The scheme of one plain pass."""


class Combination(NamedTuple):
    add_noise: Amount | None
    """None if the inputs have noise of their own, and references."""
    denoiser: str
    scheme: str
    seed: int

    @property
    def method(self) -> str:
        return self.denoiser if self.scheme == PLAIN else f"{self.denoiser} + {self.scheme}"

    @property
    def name(self) -> str:
        """The options that ask for it alone. A log has this, so it is the same on every system."""
        words = ["-d", self.denoiser, "--scheme", self.scheme]
        if self.add_noise:
            words += ["--add-noise", str(self.add_noise)]
        return shlex.join([*words, "--seed", str(self.seed)])


AXES = Combination._fields
"""The options that a comparison takes several values of."""
Grid = Mapping[Combination, ImageOptions]
"""In the table's order: by noise level, denoiser, scheme and seed."""
