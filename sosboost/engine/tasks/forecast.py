"""What a job will take, or why it will be refused, going by its file's header."""

from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sosboost.engine.planning.discover import PIPE
from sosboost.engine.planning.fingerprint import files_of
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import ImageOptions
from sosboost.engine.results.records import Record
from sosboost.engine.tasks.image import Image
from sosboost.engine.tasks.needs import disk_for, guard_memory, memory_for
from sosboost.engine.tasks.scoring import require_same_layout
from sosboost.engine.tasks.work import Loader, Outcome, explain
from sosboost.errors import SosboostError
from sosboost.io.conversion import check_writable
from sosboost.io.developing import blank_photo
from sosboost.io.files import describe
from sosboost.io.picture import Picture, Series, check_pixels
from sosboost.io.retyping import retyped

_REMEMBERED = 128  # Headers; more than the frames of a block.


class Forecast(NamedTuple):
    """Sizes are in bytes. The output's is that of its pixels before any compression."""

    memory: int | None = None
    output: int | None = None
    error: str | None = None
    disk: int | None = None
    """The most that is on disk at once, with the output."""


class Forecaster:
    def __init__(self, options: ImageOptions, max_pixels: int) -> None:
        self._options, self._load = options, Loader(max_pixels)
        self._outline = lru_cache(_REMEMBERED)(lambda label: describe(Path(label)))

    def __call__(self, job: Job) -> Forecast:
        path = Path(job.label)
        if job.skip or job.label == PIPE or (path.exists() and not files_of(path)):
            return Forecast()  # A pipe can be read only once.
        try:
            try:
                forecast = self._by_headers(job)
            except SosboostError:
                # A header does not tell all, so the run's own first steps have the last word.
                outcome = Outcome(Record(job.label))
                image = Image(replace(job, source=path), self._options, self._load, outcome)
                image.begin()
                forecast = self._sizes(job, blank_photo(image.picture))
            if job.context:
                check_pixels(self._pixels_in_block(job), self._load.max_pixels)
        except Exception as error:  # As in the run, whatever goes wrong fails this file alone.
            return Forecast(error=explain(job, error))
        return forecast

    def _by_headers(self, job: Job) -> Forecast:
        picture, limit = self._outline(job.label), self._load.max_pixels
        format = job.format or picture.format
        if picture.is_streamed:
            guard_memory(picture, format, self._options.method, limit)
        else:
            check_pixels(picture.pixel_count, limit)
        if job.reference:
            require_same_layout(self._outline(str(job.reference)), picture, "the reference")
        if job.output_label:
            check_writable(self._as_written(picture, format), format)
        return self._sizes(job, picture)

    def _sizes(self, job: Job, picture: Picture) -> Forecast:
        format = job.format or picture.format
        written = self._as_written(picture, format).series
        size = sum(prod(one.pixels.shape) * one.pixels.dtype.itemsize for one in written)
        memory = memory_for(picture, format, self._options.method, len(job.context))
        if not job.output_label:
            return Forecast(memory, 0, disk=0)
        grouped = [at for members in picture.channel_sets if len(members) > 1 for at in members]
        measures = bool(job.reference or self._options.add_noise)
        disk = disk_for(picture, size, self._options.method, measures, grouped)
        return Forecast(memory, size, disk=disk)

    def _pixels_in_block(self, job: Job) -> int:
        """Of the frames around this one that are of its size, which are denoised as one stack."""
        labels = (frame.label for frame in job.context)
        runs = ((count, list(run)) for count, run in groupby(labels, self._pixels_in))
        return next(count * len(run) for count, run in runs if job.label in run) or 1

    def _pixels_in(self, label: str) -> int:
        try:
            return self._outline(label).pixel_count
        except SosboostError:
            return 0

    def _as_written(self, picture: Picture, format: str) -> Picture:
        """A blank picture of the output's types. One pixel is retyped, as it stands for all."""
        options = self._options
        dot = retyped(_dot_of(picture), format, options.dtype, options.data_range)
        pairs = zip(dot.series, picture.series, strict=True)
        series = [replace(a, pixels=np.broadcast_to(a.pixels[:], b.pixels.shape)) for a, b in pairs]
        return replace(dot, series=series)


def _dot_of(picture: Picture) -> Picture:
    """The picture with one blank pixel in each series."""

    def blank(one: Series) -> Series:
        pixels = np.zeros((1, 1, 1, one.pixels.shape[3]), one.pixels.dtype)
        return replace(one, pixels=pixels, masked=None)

    return replace(picture, series=list(map(blank, picture.series)), layout=None, encoded=b"")
