"""Give a channel's noise a deviation of one at every brightness, so that channels can be mixed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sosboost.blocks.plan import areas_of, frames_at_once
from sosboost.boosting.method import Method
from sosboost.channels.components import band_variances
from sosboost.compute.spans import Area
from sosboost.compute.spectrum import GRID
from sosboost.noise.place import LevelMap
from sosboost.restore.survey import Survey, survey
from sosboost.restore.transforms import FillHoles, Transform
from sosboost.restore.whitening import WhitenedFrame, whitening_for


def pieces_of(shape: Sequence[int], whole: bool = False) -> tuple[list[range], list[Area]]:
    """The runs of frames and the areas, with no margins, in which a channel is levelled."""
    count, height, width, _ = shape
    size = frames_at_once(shape, Method(neighbours=0))
    runs = [range(count)[start : start + size] for start in range(0, count, size)]
    areas = areas_of(height, width, whole=whole)
    return runs, [Area.of(area.window, height, width) for area in areas]


@dataclass(frozen=True)
class Leveller:
    method: Method
    survey: Survey

    @property
    def level(self) -> float:
        """The noise in the detail that channels are compared by, over its sigma."""
        return float(np.sqrt(band_variances(self._spectrum).mean()))

    @property
    def _spectrum(self) -> NDArray:
        spectra = self.survey.noise.spectra
        return np.ones((GRID, GRID)) if spectra is None else spectra[0]

    @property
    def spectrum(self) -> NDArray:
        """The spectrum of the levelled noise."""
        return self._spectrum / self.level**2

    def forward(self, area: Area, pixels: NDArray) -> NDArray:
        """Level the frames (count, H, W, 1) of an `area`."""
        return np.stack(list(map(_levelled, self.frames(area, pixels))))[..., None]

    def frames(self, area: Area, pixels: NDArray) -> list[WhitenedFrame]:
        """Each frame of an `area`, without its defects."""
        part, repaired = survey(pixels, self.survey.within(area), self.method, None)
        return [self.of_frame(frame, part.noise.by_place) for frame in repaired]

    def of_frame(self, frame: NDArray, by_place: LevelMap | None = None) -> WhitenedFrame:
        """Grain and place are left to the components, as they would make the channels unlike."""
        has_clean = by_place and not by_place.factors.all()
        clean = LevelMap(np.sign(by_place.factors)) if by_place and has_clean else None
        noise = replace(self.survey.noise, spectra=None, by_place=clean)
        noise = replace(noise, clipped=noise.clipped and not (by_place and by_place.varies))
        whitening = whitening_for(noise, self.method, self.survey.contrast)
        whitened = whitening.of_frame(frame)
        # Holes stay, as mixing fills them from the other channels.
        transforms = [one for one in whitened.transforms if not isinstance(one, FillHoles)]
        to_one = _Divide(float(whitening.mixing[0, 0]) * noise.sigma * self.level)
        return replace(whitened, transforms=[*transforms, to_one])


def is_blank(frame: NDArray) -> bool:
    """A frame of one value was not recorded, as where a channel skips every second time."""
    return bool(np.fmin.reduce(frame, None) == np.fmax.reduce(frame, None))


def _levelled(frame: WhitenedFrame) -> NDArray:
    """A blank frame is missing, or its lack of a scene would show in the other channels."""
    if is_blank(frame.pixels):
        return np.full(frame.pixels.shape[:2], np.nan, np.float32)
    return frame.forward()[0]


def unlevelled(frame: WhitenedFrame, estimate: NDArray) -> NDArray:
    """The `estimate` (H, W, 1) of a levelled `frame`, in the channel's units."""
    if is_blank(frame.pixels):
        return frame.pixels
    frame.forward()  # A transform may need what it saw on the way in.
    return frame.inverse(np.array(estimate.transpose(2, 0, 1)))


@dataclass
class _Divide(Transform):
    divisor: float

    def forward(self, planes: NDArray) -> NDArray:
        return planes / np.float32(self.divisor)

    def inverse(self, planes: NDArray) -> NDArray:
        return planes * np.float32(self.divisor)
