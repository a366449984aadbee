"""A stack to denoise, in memory or on disk, and how parts of it are read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.blocks.sample import Sample
from sosboost.boosting.method import Method
from sosboost.compute.frames import Stack, miniature, sample_of
from sosboost.compute.spans import Area, as_slice
from sosboost.compute.windows import WHOLE, Window
from sosboost.noise.model import NoiseModel
from sosboost.restore.holes import with_holes
from sosboost.restore.survey import NoiseSource, Region, Survey


class NoisyStack(NamedTuple):
    """`pixels` are (frames, H, W, 1 or 3). Those that `missing` marks take no part."""

    pixels: Stack
    source: NoiseSource = None
    data_range: float | None = None
    missing: Stack | None = None
    grid: Sequence[int] = ()
    """The lengths of the axes that the frames run through, such as (times, slices)."""
    wanted: range | None = None
    """If this is given, the other frames are only the context of these."""
    name: str = ""
    """It tells the saved blocks of this stack from those of the picture's other stacks."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    def load(self, frames: range, area: Area | None = None) -> NDArray:
        """What a block of this area reads, or else whole frames. Missing pixels are NaN."""
        holes = None if self.missing is None else seen_by(self.missing, frames, area)
        return with_holes(seen_by(self.pixels, frames, area), holes)

    def sample(self, frames: range) -> Sample:
        def patches(window: Window) -> NDArray:
            holes = None if self.missing is None else miniature(self.missing, frames, window)
            return with_holes(miniature(self.pixels, frames, window), holes)

        region = patches(self.source) if isinstance(self.source, Region) else None
        return Sample(patches(WHOLE), (self.shape[1], self.shape[2]), region)

    def survey(self, frames: range, method: Method) -> tuple[Survey, NDArray]:
        return self.sample(frames).survey(self.source, method, self.data_range)

    def estimate(self) -> NoiseModel:
        """One noise model for the whole stack."""
        return self.survey(sample_of(self.pixels), Method())[0].noise


def seen_by(stack: Stack, frames: range, area: Area | None) -> Stack:
    """An area that is no part reads whole frames. They are wrapped only after their survey."""
    windows = area.windows_seen() if area and area.is_part else [WHOLE]
    parts = [stack[as_slice(frames), *window] for window in windows]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
