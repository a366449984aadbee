"""Settle one noise model and one contrast for all blocks of a wide plane, from a sample of it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sosboost.boosting.method import Method
from sosboost.compute.frames import Stack, miniature
from sosboost.compute.progress import listening
from sosboost.compute.windows import PATCH_SIDE, WHOLE, Window
from sosboost.noise.model import NoiseModel
from sosboost.noise.place import LEAST_FACTOR, LevelMap
from sosboost.restore.check import Check
from sosboost.restore.colour_table import ColourTable
from sosboost.restore.core import restore_checked
from sosboost.restore.holes import with_holes
from sosboost.restore.preparation import NoiseSource, Prepared, Region, prepare
from sosboost.restore.scenes import NoisyFrames
from sosboost.restore.seams import Area
from sosboost.restore.whitening import Contrast

_JUMP = 1.5  # Levels that differ more from one patch to the next have a border between them.


@dataclass(frozen=True)
class Sample:
    """Patches of some frames of `size`, and those of the region to measure in, if there is one."""

    pixels: NDArray
    size: tuple[int, int]
    region: NDArray | None = None

    @classmethod
    def of(
        cls, stack: Stack, missing: Stack | None, frames: range, source: NoiseSource
    ) -> "Sample":
        def patches(window: Window) -> NDArray:
            holes = None if missing is None else miniature(missing, frames, window)
            return with_holes(miniature(stack, frames, window), holes)

        region = patches(source) if isinstance(source, Region) else None
        return cls(patches(WHOLE), (stack.shape[1], stack.shape[2]), region)

    def prepared(self, method: Method, source: NoiseSource) -> Prepared:
        """Its noise model is that of the whole plane."""
        pixels, shape = self.pixels, (self.pixels.shape[1], self.pixels.shape[2])
        if self.region is not None:  # It takes the place of a corner, and is measured there.
            part = self.region[:, : shape[0], : shape[1]]
            source = Region(slice(part.shape[1]), slice(part.shape[2]))
            pixels = pixels.astype(np.result_type(pixels, part))
            pixels[:, *source] = part
        elif isinstance(source, NoiseModel):  # Its map by place holds if it is of such a plane.
            source = replace(source, size=shape if source.size == self.size else None)
        found = prepare(pixels, method, source)
        scale = self.size[0] * self.size[1] / (shape[0] * shape[1])
        before = found.noise.defects
        defects = replace(before, hot_pixels=round(before.hot_pixels * scale))
        reworded = dict(zip(before.advice(), defects.advice(), strict=True))
        noise = replace(found.noise, defects=defects, size=self.size)
        if source is None:
            noise = self.between_patches(noise)
        warnings = tuple(reworded.get(warning, warning) for warning in found.warnings)
        return replace(found, noise=noise, warnings=warnings)

    def between_patches(self, noise: NoiseModel) -> NoiseModel:
        """The sample does not show where a calm region ends, nor what lies within a clean one.

        Smoothing a clean part costs far less than leaving a noisy one, so a doubt counts as noise.
        """
        from scipy.ndimage import maximum_filter

        if not noise.by_place:
            return noise
        factors = noise.by_place.factors
        reach = np.ceil(np.multiply(factors.shape, PATCH_SIDE) / self.pixels.shape[1:3])
        near = maximum_filter(factors, 2 * reach.astype(int) + 1)
        factors = np.where(near > _JUMP * factors, near, factors)
        factors = np.where(factors > LEAST_FACTOR, factors, 1.0)
        return replace(noise, by_place=LevelMap(factors) if (factors != 1).any() else None)


@dataclass(frozen=True)
class Survey:
    """What the blocks of some wide frames share."""

    noise: NoiseModel
    contrast: Contrast
    table: ColourTable | None
    warnings: tuple[str, ...]

    @classmethod
    def of(
        cls,
        sample: Sample,
        method: Method,
        source: NoiseSource,
        data_range: float | None,
        check: Check | None,
    ) -> "Survey":
        """The check tries the model on the sample, as blocks that changed theirs would not meet."""
        found = sample.prepared(method, source)
        noise, warnings = found.noise, found.warnings
        contrast = Contrast.of(found.stack, data_range)
        if check:
            first = NoisyFrames(found.stack[:1], range(1), contrast)
            with listening(None):
                plain = replace(method, scheme=None)
                [tried] = restore_checked(first, noise, plain, check, lambda _: None)
            if tried.noise is not noise:
                noise = sample.between_patches(tried.noise)
            warnings += tried.warnings
        return cls(noise, contrast, found.table, warnings)

    def fits(self, pixels: NDArray) -> bool:
        """Whether the colour table has all these pixels. A sample can miss a coloured label."""
        if self.table is None:
            return True
        if self.table.colours is None:
            return all(np.array_equal(pixels[..., 0], pixels[..., c], True) for c in (1, 2))
        codes = 1 << np.array([32, 16, 0])
        known = self.table.colours.astype(np.int64) @ codes
        return pixels.dtype.kind == "u" and bool(np.isin(pixels @ codes, known).all())


def noise_in(area: Area, noise: NoiseModel) -> NoiseModel:
    """A plane's model, with its map by place cut to what the area sees."""
    if not noise.by_place:
        return noise
    rows, columns = area.rows.seen, area.columns.seen
    height, width = area.rows.length, area.columns.length
    # Three maps side by side, as the columns may wrap.
    around = LevelMap(np.tile(noise.by_place.factors, (1, 3)))
    window = slice(rows.start, rows.stop), slice(columns.start + width, columns.stop + width)
    return replace(noise, by_place=around.within(*window, (height, 3 * width)))
