"""Settle all that must be known before denoising. Only this asks where the noise came from."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sosboost import denoisers
from sosboost.boosting.method import Method
from sosboost.compute.scale import has_huge_values
from sosboost.compute.spans import Area
from sosboost.errors import UsageError
from sosboost.noise.estimate.blind import estimate, with_calm_regions
from sosboost.noise.estimate.given import doubt_about
from sosboost.noise.estimate.mosaic import estimate_mosaic, is_mosaic
from sosboost.noise.estimate.overlooked import overlooked_noise
from sosboost.noise.estimate.texture import may_be_texture
from sosboost.noise.frames import bounded_by_frames
from sosboost.noise.model import NoiseModel
from sosboost.noise.place import LevelMap
from sosboost.notes import Kind, Note
from sosboost.restore.colour_matrix import ColourMatrix, colour_matrix_of
from sosboost.restore.colour_table import ColourTable, colour_table_of
from sosboost.restore.repair import defects_in, without_defects
from sosboost.restore.whitening import Contrast


class Region(NamedTuple):
    rows: slice
    columns: slice


NoiseSource: TypeAlias = "float | NoiseModel | Region | Survey | None"
"""A sigma of white noise, a whole model, the region to measure in, the survey of the plane that
the pixels are a part of, or None to measure all over."""


@dataclass(frozen=True)
class Survey:
    noise: NoiseModel
    contrast: Contrast
    source: NoiseSource = None
    table: ColourTable | ColourMatrix | None = None
    """It leads from the channels that are denoised back to the three that were stored."""
    notes: tuple[Note, ...] = ()
    may_lower: bool = False
    may_raise: bool = False
    """Whether the check of the plain pass may lower the noise model, and may raise it."""
    is_estimate: bool = False
    """Whether the model is the estimate's own, and not yet revised."""
    repeated_alone: float | None = None
    """How far what is removed from a frame that is denoised alone repeats in the next."""
    plane_noise: NoiseModel | None = None
    """The model of the whole plane, if `noise` is cut to a part of it."""
    is_prepared: bool = False
    """Whether the pixels that go with this survey have had their table and repairs already."""

    def unchecked(self) -> "Survey":
        return replace(self, may_lower=False, may_raise=False, is_estimate=False)

    def noting(self, note: Note) -> "Survey":
        return self if note in self.notes else replace(self, notes=(*self.notes, note))

    def revised(self, noise: NoiseModel, note: Note) -> "Survey":
        """With a model that the check has found. That one stands."""
        return replace(
            self.unchecked().noting(note), noise=noise, plane_noise=None, repeated_alone=None
        )

    def within(self, area: Area) -> "Survey":
        """For the pixels that an area of the surveyed plane sees."""
        return replace(self, noise=noise_within(area, self.noise), plane_noise=self.noise)

    def as_stored(self, image: NDArray) -> NDArray:
        return self.table.inverse(image) if self.table else image

    @property
    def finds_no_noise(self) -> bool:
        return self.noise.sigma == 0 and self.source != 0


def noise_within(area: Area, noise: NoiseModel) -> NoiseModel:
    """A plane's model, with its map by place cut to what the area sees."""
    if not noise.by_place:
        return noise
    (_, rows, height), (_, columns, width) = area
    # Three maps lie side by side, as the columns may wrap.
    around = LevelMap(np.tile(noise.by_place.factors, (1, 3)))
    window = slice(rows.start, rows.stop), slice(columns.start + width, columns.stop + width)
    by_place = around.within(*window, (height, 3 * width))
    return replace(noise, by_place=by_place, size=(len(rows), len(columns)))


def survey(
    stack: NDArray, source: NoiseSource, method: Method, data_range: float | None
) -> tuple[Survey, NDArray]:
    """The survey of `stack` (frames, H, W, C), and the pixels to denoise.

    Those are gray if the picture has a colour table, and lack the defects that `method` removes.
    """
    if isinstance(source, Survey):
        return _part_under(source, stack, method, data_range)
    if table := _colour_table(stack, source, method) or _colour_matrix(stack, source, method):
        stack = table.forward(stack)
    stack = _repaired(stack, source, method)
    noise = replace(
        _model(stack, source, white=data_range),
        white_level=data_range,
        gray_in_rgb=isinstance(table, ColourTable),
        unmixing=table.unmixing if isinstance(table, ColourMatrix) else None,
    )
    doubt = doubt_about(source, stack) if isinstance(source, int | float) and source else None
    if source != 0 and not doubt:
        noise = replace(noise, defects=defects_in(stack[0], noise))

    # A sigma or a region is the user's word on the noise, which the check must not change.
    is_blind = source is None and not noise.is_ringing
    may_lower = is_blind or isinstance(source, NoiseModel)
    # Only the estimate of a single picture may be raised. For the others, a note has to do.
    may_raise = is_blind and len(stack) == 1
    if may_lower and not (may_raise or noise.mosaic) and overlooked_noise(stack, noise):
        doubt = Note(Kind.STILL_NOISY if source is None else Kind.PROFILE_TOO_LOW)
    if may_raise and may_be_texture(noise):
        doubt = Note(Kind.MAY_BE_TEXTURE)

    defects = noise.defects.notes(not method.remove_hot_pixels, not method.remove_stripes)
    huge = Note(Kind.HUGE_VALUES) if has_huge_values(stack) else None
    notes = tuple(filter(None, [doubt, huge, *defects]))
    contrast = Contrast.of(stack, data_range)
    found = Survey(noise, contrast, source, table, notes, may_lower, may_raise, source is None)
    return found, stack


def _part_under(
    plane: Survey, stack: NDArray, method: Method, data_range: float | None
) -> tuple[Survey, NDArray]:
    """A part of a plane takes the plane's model and contrast, so that it meets the other parts."""
    if plane.is_prepared:
        return plane, stack
    if plane.table and not plane.table.covers(stack):
        # The plane's sample missed some colour, which a model of gray cannot serve.
        source = None if isinstance(plane.source, Region) else plane.source
        own, stack = survey(stack, source, method, data_range)
        return replace(own.unchecked(), plane_noise=plane.plane_noise), stack
    if plane.table:
        stack = plane.table.forward(stack)
    return plane, _repaired(stack, plane, method)


def _repaired(stack: NDArray, source: NoiseSource, method: Method) -> NDArray:
    if not (method.remove_hot_pixels or method.remove_stripes):
        return stack
    # Defects are found by the noise around them, so even the faintest is measured.
    has_noise = source.noise.sigma if isinstance(source, Survey) else source != 0
    measure = partial(_model, source=source if has_noise else None, faintest=True)
    return without_defects(stack, measure, method.remove_hot_pixels, method.remove_stripes)


def _colour_table(stack: NDArray, source: NoiseSource, method: Method) -> ColourTable | None:
    if not isinstance(source, NoiseModel):
        # An outside denoiser gets as many channels as the picture has, and a sigma is in theirs.
        outside = denoisers.class_of(method.denoiser).outside
        return None if outside else colour_table_of(stack, isinstance(source, int | float))
    table = colour_table_of(stack) if source.gray_in_rgb else None
    if source.gray_in_rgb and not table:
        raise UsageError("the noise profile was made from a gray picture, and this is in colour")
    return table


def _colour_matrix(stack: NDArray, source: NoiseSource, method: Method) -> ColourMatrix | None:
    if isinstance(source, NoiseModel):
        matrix = None if source.unmixing is None else ColourMatrix(source.unmixing)
        if matrix and not matrix.covers(stack):
            raise UsageError("the noise profile mixes the colours, and some pixels lack one")
        return matrix
    is_measured = source is None or isinstance(source, Region)
    outside = denoisers.class_of(method.denoiser).outside
    return colour_matrix_of(stack) if is_measured and not outside else None


def _model(
    stack: NDArray, source: NoiseSource, faintest: bool = False, white: float | None = None
) -> NoiseModel:
    if source is None:
        if is_mosaic(stack):
            model = estimate_mosaic(stack, faintest)
        else:
            model = estimate(stack, faintest, None, white)
        model = bounded_by_frames(model, stack)
        return replace(model, clipped=True, size=(stack.shape[1], stack.shape[2]))
    if isinstance(source, Survey):
        return source.noise
    if isinstance(source, Region):
        model = _model(stack[:, source.rows, source.columns], None, faintest, white)
        return replace(model, by_place=None, sensor_map=None).extended_to(stack)
    if isinstance(source, NoiseModel):
        model = source.extended_to(stack)
        return with_calm_regions(model, stack) if model.is_measured else model
    return replace(NoiseModel.white(source, stack.shape[3]), mosaic=source > 0 and is_mosaic(stack))
