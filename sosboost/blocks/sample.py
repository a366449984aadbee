"""Survey a plane from a sample, so that all of its blocks get one noise model and one contrast."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.boosting.method import Method
from sosboost.compute.windows import PATCH_SIDE, is_wide
from sosboost.noise.model import NoiseModel
from sosboost.noise.place import LEAST_FACTOR, LevelMap
from sosboost.notes import Kind, Note
from sosboost.restore.check import checked_survey
from sosboost.restore.survey import NoiseSource, Region, Survey, survey

_JUMP = 1.5  # Levels that differ more from one patch to the next have a border between them.


class Sample(NamedTuple):
    """Some frames of `size`: whole, or as patches if they are wide.

    `region` is the same for the region to measure in, if there is one.
    """

    pixels: NDArray
    size: tuple[int, int]
    region: NDArray | None = None

    def survey(
        self, source: NoiseSource, method: Method, data_range: float | None
    ) -> tuple[Survey, NDArray]:
        """The survey of the whole plane, and the sample's pixels as they would be denoised."""
        if not is_wide(*self.size):
            return survey(self.pixels, source, method, data_range)
        found, pixels = survey(*self._standing_in(source), method, data_range)
        scale = self.size[0] * self.size[1] / (pixels.shape[1] * pixels.shape[2])
        hot_pixels = round(found.noise.defects.hot_pixels * scale)
        defects = replace(found.noise.defects, hot_pixels=hot_pixels)
        noise = replace(found.noise, defects=defects, size=self.size)
        if source is None or (isinstance(source, NoiseModel) and source.is_measured):
            noise = self.between_patches(noise)
        counted = Note(Kind.HOT_PIXELS, (hot_pixels,))
        notes = tuple(counted if note.kind is counted.kind else note for note in found.notes)
        return replace(found, noise=noise, notes=notes, source=source), pixels

    def final_survey(
        self, source: NoiseSource, method: Method, data_range: float | None, neighbours: int
    ) -> Survey:
        """The check is made on the sample, as blocks that revised their models would not meet."""
        found, pixels = self.survey(source, method, data_range)
        final = checked_survey(found, pixels, method, neighbours)
        if final.noise is found.noise or not is_wide(*self.size):
            return final
        return replace(final, noise=self.between_patches(final.noise))

    def _standing_in(self, source: NoiseSource) -> tuple[NDArray, NoiseSource]:
        """The patches and the source as if the patches were the plane."""
        pixels, (_, height, width, _) = self.pixels, self.pixels.shape
        if self.region is not None:  # The region takes the place of a corner.
            part = self.region[:, :height, :width]
            source = Region(slice(part.shape[1]), slice(part.shape[2]))
            pixels = pixels.astype(np.result_type(pixels, part))
            pixels[:, *source] = part
        elif isinstance(source, NoiseModel):  # A map by place holds only for a plane of its size.
            source = replace(source, size=(height, width) if source.size == self.size else None)
        return pixels, source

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
