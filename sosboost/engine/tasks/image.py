"""The pixels of one job: where they come from, how they are measured, and where they go."""

import io
import math
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from sosboost.blocks.plan import areas_of
from sosboost.blocks.stack import NoisyStack
from sosboost.channels.grouping import Group
from sosboost.compute.frames import Stack, samples_of
from sosboost.compute.scale import black_level
from sosboost.compute.threads import checkpoint
from sosboost.compute.windows import Window
from sosboost.denoisers import BUILT_IN
from sosboost.denoisers.outside.resemblance import doubt_about_result
from sosboost.engine.planning.fingerprint import content_digest
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import ImageOptions
from sosboost.engine.results.crops import cut_crops
from sosboost.engine.results.records import Scores
from sosboost.engine.tasks.added_noise import with_noise
from sosboost.engine.tasks.needs import disk_for, guard_memory
from sosboost.engine.tasks.noise_source import (
    as_asked,
    has_noisy_alpha,
    noise_origin,
    noisy_stacks_of,
    takes_raw_undeveloped,
)
from sosboost.engine.tasks.scoring import Score, Truth, data_range_of, require_same_layout
from sosboost.engine.tasks.tally import Tally, joint_fields
from sosboost.engine.tasks.work import Loader, Outcome, publishing, publishing_folder
from sosboost.engine.text import size_in_words
from sosboost.errors import ImageError, is_full_disk
from sosboost.io.developing import blank_photo, developed_part, noise_gain, photo_of, source_window
from sosboost.io.missing import missing_in, valid_values, with_no_data
from sosboost.io.output import Output
from sosboost.io.retyping import factor_for
from sosboost.io.streaming import is_large
from sosboost.restore.holes import with_holes
from sosboost.restore.results import Iterate, Restored


class Image:
    """Its frames may be restored in any order: `begin`, `take` each one, and `finish`."""

    def __init__(
        self, job: Job, options: ImageOptions, load: Loader, outcome: Outcome, previews: int = 0
    ) -> None:
        self.job, self._options, self.outcome, self._previews = job, options, outcome, previews
        picture = load(job.source, job.label, takes_raw_undeveloped(options, job.format))
        self.picture = picture = as_asked(picture, options)
        self._format = job.format or picture.format
        guard_memory(picture, self._format, options.method, load.max_pixels)
        self.missing = missing_in(picture)
        # Camera raw is measured and shown as it is developed. Any other picture is its own photo.
        is_looked_at = options.add_noise or job.reference or previews
        self._photo = photo = photo_of(picture) if is_looked_at else blank_photo(picture)
        truth = Truth.own(photo) if self._options.add_noise else None
        if job.reference:
            name = str(job.reference)
            reference = as_asked(load(job.reference, name), options)
            for value in {value for series in picture.series for value in series.no_data}:
                reference = with_no_data(reference, value)
            truth = Truth.of(reference, photo, name)
            if truth.factor != 1:
                self._note(f"its reference has another depth; compared at {truth.factor:.6g} to 1")
        self._data_range = data_range_of(self._options.data_range, photo, truth)
        self.score = Score(truth, self._data_range) if truth else None
        self._output: Output | None = None
        self._tallies = [Tally() for _ in picture.stacks]
        outcome.record.data_range = self._data_range

    def noisy_stacks(self) -> list[NoisyStack]:
        stacks = self._noisy_pixels()
        return noisy_stacks_of(self._options, self.picture, stacks, self.missing, self._data_range)

    @property
    def folder(self) -> Path | None:
        """The one nearest to the output that exists, for scratch files."""
        parents = self.job.output.parents if self.job.output else ()
        return next((folder for folder in parents if folder.is_dir()), None)

    def begin(self) -> None:
        options = self._options
        if not (options.sigma and options.sigma.value == 0) and has_noisy_alpha(self.picture):
            self._note("its alpha looks noisy, and is left as it is; --denoise-alpha denoises it")
        if self.job.output_label:
            self._output = Output(
                self.picture, self._format, options.dtype, options.data_range, self.folder
            )

    def check_room(self, kept: int) -> None:
        """Refuse a long run that would fill the disk. `kept` bytes of its blocks are there."""
        assert self._output
        folder, method = self.folder or Path(), self._options.method
        grouped = [at for at, tally in enumerate(self._tallies) if tally.group]
        needed = (
            disk_for(self.picture, self._output_bytes, method, bool(self.score), grouped) - kept
        )
        if needed > (free := shutil.disk_usage(folder).free) > 0:
            raise ImageError(
                f"it needs up to about {size_in_words(needed)} in {folder} while it runs, "
                f"and {size_in_words(free)} are free"
            )

    @property
    def _output_bytes(self) -> int:
        stacks = self._output.stacks if self._output else ()
        return sum(stack.size * stack.itemsize for stack in stacks)

    def add_step(self, stack: int, step: Iterate) -> None:
        if self.score and step.number < step.total:
            shown = developed_part(self.picture, step.image(), step.area.window)
            self.score.add_step((stack, step.frame), *shown)

    def take(self, stack: int, noisy: Stack, restored: Restored) -> None:
        """`restored` is a result for `noisy`, which are the pixels of the `stack`."""
        frame, area, image, facts = restored
        if self.score or self._previews:
            result, _ = developed_part(self.picture, image, area.window)
            self._observe((stack, frame), area.window, noisy, result, facts.steps)
        if self._output:
            self._output.store(stack, frame, image, area.window)
        axes = self.picture.series_of_stacks[stack].axes
        self._tallies[stack].add(restored, axes, noise_origin(self._options))
        for note in facts.notes:
            if not note.wording.is_about_method:
                self._note(str(note))
            elif str(note) not in self.outcome.remarks:
                self.outcome.remarks += (str(note),)
        if (denoiser := str(self._options.method.denoiser)) not in BUILT_IN:
            doubt = doubt_about_result(denoiser, noisy[frame, *area.window], image, facts.sigma)
            self._note(*filter(None, [doubt]))

    def record_groups(self, groups: Sequence[Group]) -> None:
        for group in groups:
            for stack in group.members:
                self._tallies[stack].group = group.members[0] + 1

    def finish(self, history: str) -> None:
        fields = joint_fields(self._tallies)
        fields["sigma"] *= noise_gain(self.picture)
        self.outcome.record = replace(self.outcome.record, **fields)
        if self.score:
            self._add_scores(self.score.scores())
        if self._output:
            self._write(self._output, history)
            self.outcome.record.output_sha256 = content_digest(
                self.job.output or self.outcome.image
            )

    def inspect_output(self, load: Loader) -> None:
        """Measure the output that an earlier run left, so that gates and reports cover it."""
        assert self.job.output and self.job.output_label
        try:
            existing = as_asked(load(self.job.output, self.job.output_label), self._options)
            require_same_layout(existing, self._photo, self.job.output_label)
        except ImageError as error:
            self._note(f"its existing output cannot be measured: {error}")
            return
        options = self._options
        factor = factor_for(self._photo, existing.format, options.dtype, options.data_range)
        for index, noisy in enumerate(self._noisy_pixels()):
            missing, size = self.missing[index], existing.stacks[index].shape[1:3]
            for frame, area in product(range(len(noisy)), areas_of(*size)):
                checkpoint()
                at = (frame, *area.window)
                holes = None if missing is None else missing[at]
                stored = with_holes(existing.stacks[index][at], holes)
                result = stored if factor == 1 else stored / np.float32(factor)
                window = source_window(self.picture, area.window)
                self._observe((index, frame), window, noisy, result, steps=1)
        if self.score and (scores := self.score.scores()):
            self._add_scores(replace(scores, psnr_plain=None))  # A file keeps only the last step.

    def _add_scores(self, scores: Scores | None) -> None:
        self.outcome.record.scores = scores
        if self.job.reference and scores and scores.psnr_noisy == math.inf:
            self._note(
                "it is its own reference, so its PSNR measures change, not quality; "
                "--add-noise tests on clean images"
            )

    def _noisy_pixels(self) -> Iterator[Stack]:
        added, seed = self._options.add_noise, self._options.method.seed
        for index, stack in enumerate(self.picture.stacks):
            if added is None:
                yield stack
            else:  # no file name holds NUL, so a later stack shares its noise with no other file
                name = f"{self.job.name}\0{index}" if index else self.job.name
                sigma = added.of(self._data_range) / noise_gain(self.picture)
                yield with_noise(stack, sigma, seed, name, is_large(self.picture))

    def _observe(
        self, at: tuple[int, int], window: Window, stack: Stack, result: np.ndarray, steps: int
    ) -> None:
        """`result` is the part of the photo that this window of `stack` stands for."""
        missing, part = self.missing[at[0]], (at[1], *window)
        noisy = with_holes(stack[part], None if missing is None else missing[part])
        noisy, window = developed_part(self.picture, noisy, window)
        if self.score and noisy.size:
            self.score.add_frame(at, noisy, result, steps, window)
        if not self._holds_the_middle(window):
            return
        if self._previews and at == (0, 0):
            self._preview(window, noisy, result)
        if self.job.is_pictured and self.score and at == (0, len(stack) // 2):
            frames = self.score.clean_part(at, window), noisy, result
            self.outcome.crops = cut_crops(frames, self._data_range, self.picture.metadata.exif)

    def _holds_the_middle(self, window: Window) -> bool:
        """Of a plane that is restored in parts, only the one in the middle is shown."""
        (height, width), (rows, columns) = self._photo.stacks[0].shape[1:3], window
        return rows.start <= height // 2 < rows.stop and columns.start <= width // 2 < columns.stop

    def _preview(self, window: Window, noisy: np.ndarray, result: np.ndarray) -> None:
        from sosboost.engine.results.report import Frame, make_preview

        whole = self._photo.stacks[0]
        size, (rows, columns) = whole.shape[1:3], window
        pixels = noisy if noisy.shape[:2] == size else None
        if pixels is None and isinstance(whole, np.ndarray):  # A plane on disk is not read again.
            pixels = whole[0]
        frame = Frame(size, (rows.start, columns.start), pixels, self.picture.metadata.exif)
        black = black_level(samples_of(valid_values(self._photo)[:1]), self._data_range)
        clean = self.score.clean_part((0, 0), window) if self.score else None
        self.outcome.preview = make_preview(
            noisy,
            result,
            black,
            self._data_range,
            batch_size=self._previews,
            clean=clean,
            frame=frame,
        )

    def _write(self, output: Output, history: str) -> None:
        encode = partial(
            output.write,
            quality=self._options.quality,
            history=history,
            has_grain=bool(self._options.method.keep_grain),
        )
        if self.job.output:
            publish = publishing_folder if self._format == "zarr" else publishing
            try:
                with publish(self.job.output) as target:
                    self._note(*encode(target, name=str(self.job.output)))
            except ImageError as error:
                if not is_full_disk(error):
                    raise
                room = size_in_words(self._output_bytes)
                raise ImageError(f"{error}; the output needs up to about {room}") from error
        else:
            buffer = io.BytesIO()
            self._note(*encode(buffer))
            self.outcome.image = buffer.getvalue()

    def _note(self, *notes: str) -> None:
        self.outcome.notes = tuple(dict.fromkeys((*self.outcome.notes, *notes)))
