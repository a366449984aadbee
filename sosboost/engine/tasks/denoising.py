"""One job through a denoising command: read its files, restore them, measure and write each.

A job has one file, or with `--sequence` several that are frames of one recording.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property

from sosboost import __version__
from sosboost.blocks.run import Map, Running
from sosboost.compute.progress import listening
from sosboost.engine.planning.fingerprint import OptionsDigest, content_digest, stamp_of
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import ImageOptions
from sosboost.engine.results.records import Record
from sosboost.engine.results.settings import settings_in_words, settings_of
from sosboost.engine.tasks.finished_blocks import FinishedBlocks, finished_blocks
from sosboost.engine.tasks.image import Image
from sosboost.engine.tasks.joint import joint_images
from sosboost.engine.tasks.meter import Meter
from sosboost.engine.tasks.needs import keeps_blocks
from sosboost.engine.tasks.work import Loader, Outcome, Progress, TooLargeToShare, failure
from sosboost.engine.text import counted
from sosboost.errors import ImageError, is_full_disk


@dataclass(frozen=True)
class Denoising:
    options: ImageOptions
    options_digest: OptionsDigest
    previews: int = 0
    """The number of images in the report; 0 if there is none."""
    spread: Map | None = None
    """Shares out the blocks of a long stack or a wide plane over a cluster."""
    carries_on: bool = False
    """Whether the blocks that a killed run had finished are used."""

    @cached_property
    def history(self) -> str:
        """What an output says of its making. The digest covers what the words leave out."""
        words, digest = settings_in_words(self.options), OptionsDigest(self.options).short
        return f"Denoised with sosboost {__version__}: {words}; options {digest}"

    def blank_record(self, job: Job) -> Record:
        if job.skip:  # Some other run made the output.
            return Record(job.label, job.output_label, "skipped")
        method = self.options.method
        return Record(
            job.label,
            job.output_label,
            denoiser=str(method.denoiser),
            scheme=method.chosen_scheme,
            seed=method.seed,
            settings=settings_of(self.options, job),
        )

    def __call__(self, job: Job, load: Loader, progress: Progress) -> Outcome:
        """Each file has its own outcome, and one that cannot be read or written fails alone."""
        started, files = time.perf_counter(), job.members or (job,)
        outcomes = {file.label: Outcome(self.blank_record(file)) for file in files}
        for file in files:
            if file.skip:
                self._inspect(file, load, outcomes)
        wanted = {file.label: file for file in files if not file.skip}
        if wanted:
            self._denoise(job, wanted, load, progress, outcomes)
        seconds = round((time.perf_counter() - started) / max(len(wanted), 1), 3)
        for outcome in outcomes.values():
            outcome.record.seconds = seconds if outcome.record.status == "ok" else None
        parts = tuple(outcomes.values())
        return Outcome(self.blank_record(job), parts=parts) if job.members else parts[0]

    def _inspect(self, file: Job, load: Loader, outcomes: dict[str, Outcome]) -> None:
        """An output that is left as it is may still have to be measured or shown."""
        if file.reference or self.options.add_noise or self.previews:
            with self._failing_alone(file, outcomes):
                image = Image(file, self.options, load, outcomes[file.label], self.previews)
                image.inspect_output(load)

    def _denoise(
        self,
        job: Job,
        wanted: dict[str, Job],
        load: Loader,
        progress: Progress,
        outcomes: dict[str, Outcome],
    ) -> None:
        images = self._read(job, wanted, load, outcomes)
        own = {at: one for at, one in enumerate(images) if one and one.job.label in wanted}
        with self._finished_blocks(images) as finished:
            self._restore(images, list(own), finished, load, progress)
            for image in own.values():
                with self._failing_alone(image.job, outcomes):
                    image.finish(self.history + (", as a sequence" if job.context else ""))
                    if finished:
                        finished.discard()

    def _read(
        self, job: Job, wanted: dict[str, Job], load: Loader, outcomes: dict[str, Outcome]
    ) -> list[Image | None]:
        """The job's files and their neighbours, with None for each that cannot be read."""
        images: list[Image | None] = []
        for file in job.context or (job,):
            images.append(None)
            if file.label in wanted:
                own = replace(wanted[file.label], context=job.context)
                with self._failing_alone(own, outcomes):
                    images[-1] = self._begin(own, load, outcomes[file.label])
            else:
                with suppress(Exception):  # The job that delivers this file reports on it.
                    images[-1] = Image(file, self.options, load, Outcome(self.blank_record(file)))
            if load.share and sum(one.picture.pixel_count for one in images if one) > load.share:
                raise TooLargeToShare
        return images

    def _begin(self, file: Job, load: Loader, outcome: Outcome) -> Image:
        outcome.notes, stamp = tuple(self.options.warnings()), stamp_of(file.source)
        image = Image(file, self.options, load, outcome, self.previews)
        image.begin()
        # The file is hashed only now, so that a refusal comes quickly.
        digest = content_digest(file.source)
        # A file that changed while it was read gets no digest, which outdates the output.
        outcome.record.input_sha256 = digest if stamp_of(file.source) == stamp else None
        outcome.record.options_sha256 = self.options_digest(file)
        outcome.record.settings = settings_of(self.options, file)
        return image

    def _finished_blocks(
        self, images: Sequence[Image | None]
    ) -> AbstractContextManager[FinishedBlocks | None]:
        """They are kept for one file that has several, and that a later run could recognise."""
        image = images[0] if len(images) == 1 else None
        if not (image and image.job.output and image.outcome.record.input_sha256):
            return nullcontext()
        if not keeps_blocks(image.picture, self.options.method):
            return nullcontext()
        record = image.outcome.record
        made_from = record.input_sha256, record.options_sha256, bool(image.score)
        return finished_blocks(image.job.output, made_from, self.carries_on)

    def _restore(
        self,
        images: Sequence[Image | None],
        wanted: Sequence[int],
        finished: FinishedBlocks | None,
        load: Loader,
        progress: Progress,
    ) -> None:
        first = images[wanted[0]] if wanted else None
        if not first:
            return
        if finished and finished.found:
            kept = counted(len(finished.found), "finished block")
            first.outcome.notes += (f"carried on from {kept} of an earlier run",)
        runs = list(joint_images(images, wanted, self.options.method, load.max_pixels))
        if finished:
            first.check_room(finished.size)
        frames, extra = sum(one.frames for one in runs), sum(one.extra_frames for one in runs)
        try:
            with listening(Meter(progress, frames, extra).advance):
                for run in runs:
                    run.restore(Running(self.spread, finished, first.folder))
        except ImageError as error:
            # A damaged input will fail again. Other failures may pass, so their blocks stay.
            if finished and not is_full_disk(error):
                finished.discard()
            raise

    @contextmanager
    def _failing_alone(self, file: Job, outcomes: dict[str, Outcome]) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            outcomes[file.label] = failure(self, file, error)
