"""The pixels of one job: where they come from, how they are measured, and where they go."""

import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from sosboost.compute.frames import Frames, Stack, samples_of
from sosboost.compute.scale import black_level
from sosboost.compute.threads import checkpoint
from sosboost.compute.windows import Window, cells_in, is_wide
from sosboost.denoisers import BUILT_IN
from sosboost.denoisers.outside.resemblance import doubt_about_result
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import ImageOptions
from sosboost.engine.results.records import Scores
from sosboost.engine.tasks.needs import guard_memory
from sosboost.engine.tasks.noise_source import channels_of, noise_origin
from sosboost.engine.tasks.scoring import Score, Truth, data_range_of, require_same_layout
from sosboost.engine.tasks.tally import Tally, joint_fields
from sosboost.engine.tasks.work import Loader, Outcome, publishing, publishing_folder
from sosboost.errors import ImageError
from sosboost.io.missing import missing_in, valid_values, with_no_data
from sosboost.io.output import Output
from sosboost.io.retyping import factor_for
from sosboost.noise.add import add_noise, float_type_for
from sosboost.restore.channel_groups import Channel, Group
from sosboost.restore.holes import with_holes
from sosboost.restore.pipeline import Iterate, Restored
from sosboost.restore.seams import Area, areas_of

_NOISE_CELL = 512


class Image:
    """Its frames may be restored in any order: `begin`, `take` each one, and `finish`."""

    def __init__(
        self, job: Job, options: ImageOptions, load: Loader, outcome: Outcome, previews: int = 0
    ) -> None:
        self._job, self._options, self._outcome, self._previews = job, options, outcome, previews
        self.picture = picture = with_no_data(load(job.source, job.label), options.no_data)
        self._format = job.format or picture.format
        guard_memory(picture, self._format, options.method, load.max_pixels)
        self.missing = missing_in(picture)
        truth = Truth.own(picture) if self._options.add_noise else None
        if job.reference:
            name = str(job.reference)
            reference = load(job.reference, name)
            for value in {value for series in picture.series for value in series.no_data}:
                reference = with_no_data(reference, value)
            truth = Truth.of(reference, picture, name)
            if truth.factor != 1:
                self._note(f"its reference has another depth; compared at {truth.factor:.6g} to 1")
        self._data_range = data_range_of(self._options.data_range, picture, truth)
        self.score = Score(truth, self._data_range) if truth else None
        self._output: Output | None = None
        self._runs = [Tally() for _ in picture.stacks]
        outcome.record.data_range = self._data_range

    def channels(self) -> list[Channel]:
        stacks = self._noisy_stacks()
        return channels_of(self._options, self.picture, stacks, self.missing, self._data_range)

    @property
    def folder(self) -> Path | None:
        """The one nearest to the output that exists, for scratch files."""
        parents = self._job.output.parents if self._job.output else ()
        return next((folder for folder in parents if folder.is_dir()), None)

    def begin(self) -> None:
        options = self._options
        if self._job.output_label:
            self._output = Output(
                self.picture, self._format, options.dtype, options.data_range, self.folder
            )

    def add_step(self, stack: int, frame: int, step: Iterate) -> None:
        if self.score and step.number < step.total:
            self.score.add_step((stack, frame), step.image(), step.area.window)

    def take(self, stack: int, frame: int, noisy: Stack, restored: Restored) -> None:
        """`restored` is the result for its area of that `frame` of `noisy`."""
        window = restored.area.window
        self._observe((stack, frame), restored.area, noisy, restored.image, restored.steps)
        if self._output:
            self._output.store(stack, frame, restored.image, window)
        axes = self.picture.series_of_stacks[stack].axes
        self._runs[stack].add(restored, axes, noise_origin(self._options))
        self._note(*restored.warnings)
        if (denoiser := str(self._options.method.denoiser)) not in BUILT_IN:
            before = noisy[frame, *window]
            doubt = doubt_about_result(denoiser, before, restored.image, restored.noise.sigma)
            self._note(*filter(None, [doubt]))
        self._outcome.remarks = restored.recipe.remarks or self._outcome.remarks

    def record_groups(self, groups: Sequence[Group]) -> None:
        for group in groups:
            for stack in group.members:
                self._runs[stack].group = group.members[0] + 1

    def finish(self, history: str) -> None:
        self._outcome.record = replace(self._outcome.record, **joint_fields(self._runs))
        if self.score:
            self._add_scores(self.score.scores())
        if self._output:
            self._write(self._output, history)

    def inspect_output(self, load: Loader) -> None:
        """Measure the output that an earlier run left, so that gates and reports cover it."""
        assert self._job.output and self._job.output_label
        try:
            existing = load(self._job.output, self._job.output_label)
            require_same_layout(existing, self.picture, self._job.output_label)
        except ImageError as error:
            self._note(f"its existing output cannot be measured: {error}")
            return
        options = self._options
        factor = factor_for(self.picture, existing.format, options.dtype, options.data_range)
        for index, noisy in enumerate(self._noisy_stacks()):
            missing = self.missing[index]
            for frame, area in product(range(len(noisy)), areas_of(*noisy.shape[1:3])):
                checkpoint()
                at = (frame, *area.window)
                holes = None if missing is None else missing[at]
                stored = with_holes(existing.stacks[index][at], holes)
                result = stored if factor == 1 else stored / np.float32(factor)
                self._observe((index, frame), area, noisy, result, steps=1)
        if self.score and (scores := self.score.scores()):
            self._add_scores(replace(scores, psnr_plain=None))  # A file keeps only the last step.

    def _add_scores(self, scores: Scores | None) -> None:
        self._outcome.record.scores = scores
        if self._job.reference and scores and scores.psnr_noisy == math.inf:
            self._note(
                "it is its own reference, so its PSNR measures change, not quality; "
                "--add-noise tests on clean images"
            )

    def _noisy_stacks(self) -> Iterator[Stack]:
        added, seed = self._options.add_noise, self._options.method.seed
        for index, stack in enumerate(self.picture.stacks):
            if added is None:
                yield stack
            else:  # no file name holds NUL, so a later stack shares its noise with no other file
                name = f"{self._job.name}\0{index}" if index else self._job.name
                yield _with_noise(stack, added.of(self._data_range), seed, name)

    def _observe(
        self, at: tuple[int, int], area: Area, stack: Stack, result: np.ndarray, steps: int
    ) -> None:
        if not (self.score or self._previews):
            return
        missing, part = self.missing[at[0]], (at[1], *area.window)
        noisy = with_holes(stack[part], None if missing is None else missing[part])
        if self.score:
            self.score.add_frame(at, noisy, result, steps, area.window)
        if self._previews and at == (0, 0) and all(s.length // 2 in s.own for s in area):
            from sosboost.engine.results.report import make_preview

            black = black_level(samples_of(valid_values(self.picture)[:1]), self._data_range)
            crop = make_preview(noisy, result, black, self._data_range, batch_size=self._previews)
            corner = crop.corner[0] + area.corner[1], crop.corner[1] + area.corner[0]
            size = area.columns.length, area.rows.length
            self._outcome.preview = replace(crop, image_size=size, corner=corner)

    def _write(self, output: Output, history: str) -> None:
        encode = partial(output.write, quality=self._options.quality, history=history)
        if self._job.output:
            publish = publishing_folder if self._format == "zarr" else publishing
            with publish(self._job.output) as target:
                self._note(*encode(target, name=str(self._job.output)))
        else:
            buffer = io.BytesIO()
            self._note(*encode(buffer))
            self._outcome.image = buffer.getvalue()

    def _note(self, *notes: str) -> None:
        self._outcome.notes = tuple(dict.fromkeys((*self._outcome.notes, *notes)))


def _with_noise(stack: Stack, sigma: float, seed: int, name: str) -> Stack:
    if not isinstance(stack, Frames):
        return add_noise(stack, sigma, seed, name)

    _, height, width, channels = stack.shape
    cell = (_NOISE_CELL, _NOISE_CELL) if is_wide(height, width) else (height, width)
    dtype = float_type_for(stack.dtype)

    def read(index: int, window: Window) -> np.ndarray:
        """A pixel must get the same noise whenever it is read, and in whatever window."""
        noisy = stack[index, *window].astype(dtype)
        for row, column, inner, outer in cells_in(window, cell):
            part = f"{name}\0frame {index}" + f"\0{row},{column}" * bool(row or column)
            clean = np.zeros((1, *cell, channels), dtype)
            clean[0, *inner] = noisy[outer]
            noisy[outer] = add_noise(clean, sigma, seed, part)[0, *inner]
        return noisy

    return Frames(stack.shape, dtype, read)
