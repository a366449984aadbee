"""One file through a denoising command: read, restore, measure, write."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

from sosboost import __version__
from sosboost.boosting.method import Method
from sosboost.engine.planning.fingerprint import OptionsDigest, content_digest, stamp_of
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import ImageOptions
from sosboost.engine.results.records import Record
from sosboost.engine.results.settings import settings_of
from sosboost.engine.tasks.finished_blocks import FinishedBlocks, finished_blocks
from sosboost.engine.tasks.image import Image
from sosboost.engine.tasks.meter import Meter
from sosboost.engine.tasks.noise_source import groups_in
from sosboost.engine.tasks.sequence import restore_frames
from sosboost.engine.tasks.work import Loader, Outcome, Progress, TooLargeToShare, attempt, failure
from sosboost.engine.text import counted
from sosboost.restore.blocks import is_cut
from sosboost.restore.channel_groups import Channel
from sosboost.restore.pipeline import Iterate, Restored, Spread
from sosboost.restore.together import Name, OnStep, Passes, restore_channels


@dataclass(frozen=True)
class Denoising:
    options: ImageOptions
    options_digest: OptionsDigest
    previews: int = 0
    """The number of images in the report; 0 if there is none."""
    spread: Spread | None = None
    """Shares out the blocks of a long stack or a wide plane over a cluster."""
    carries_on: bool = False
    """Whether the blocks that a killed run had finished are used."""

    @cached_property
    def history(self) -> str:
        """For FITS and DICOM, whose new UIDs follow from it."""
        return f"Denoised with sosboost {__version__}, options {OptionsDigest(self.options).short}"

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
        if job.members:
            return self._frames_of_sequence(job, load, progress)
        outcome = Outcome(self.blank_record(job))
        if job.skip and not (job.reference or self.options.add_noise or self.previews):
            return outcome
        if job.skip:
            Image(job, self.options, load, outcome, self.previews).inspect_output(load)
            return outcome
        image = self._begin(job, job, load, outcome)
        with self._finished_blocks(job, image, outcome.record) as finished:
            if finished and finished.count:
                kept = counted(finished.count, "finished block")
                outcome.notes += (f"carried on from {kept} of an earlier run",)
            self._restore(image, progress, finished)
            self._finish(job, image, outcome)
        return outcome

    def _finished_blocks(
        self, job: Job, image: Image, record: Record
    ) -> AbstractContextManager[FinishedBlocks | None]:
        """They are kept for a file that has several, and that a later run could recognise."""
        picture, made_from = image.picture, (record.input_sha256, record.options_sha256)
        cut = any(is_cut(stack.shape, self.options.method) for stack in picture.stacks)
        if not (job.output and made_from[0] and (cut or picture.is_streamed)):
            return nullcontext()
        return finished_blocks(job.output, made_from, bool(image.score), self.carries_on)

    def _begin(self, job: Job, whole: Job, load: Loader, outcome: Outcome) -> Image:
        outcome.notes = tuple(self.options.warnings())
        job, stamp = replace(job, context=whole.context), stamp_of(job.source)
        image = Image(job, self.options, load, outcome, self.previews)
        image.begin()
        # Only now, so that a file is refused before it is hashed.
        digest = content_digest(job.source)
        # A file that changed while it was read gets no digest, which outdates the output.
        outcome.record.input_sha256 = digest if stamp_of(job.source) == stamp else None
        outcome.record.options_sha256 = self.options_digest(job)
        outcome.record.settings = settings_of(self.options, job)
        return image

    def _finish(self, job: Job, image: Image, outcome: Outcome, in_sequence: bool = False) -> None:
        image.finish(self.history + ", as a sequence" * in_sequence)
        if job.output_label:
            outcome.record.output_sha256 = content_digest(job.output or outcome.image)

    def _restore(self, image: Image, progress: Progress, finished: FinishedBlocks | None) -> None:
        picture, method, channels = image.picture, self.options.method, image.channels()
        groups = groups_in(picture, channels, method)
        image.record_groups(groups)
        extra = sum(group.extra_planes * len(picture.stacks[group.members[0]]) for group in groups)
        meter = Meter(progress, sum(map(len, picture.stacks)), method, extra)

        def run(
            name: Name, channel: Channel, method: Method, on_step: OnStep | None
        ) -> Iterator[Restored]:
            return meter.following(
                channel,
                method,
                on_step,
                steps=not self.spread,
                grid=picture.series_of_stacks[name.channel].grid,
                spread=self.spread,
                finished=finished and finished.of(name),
            )

        def on_step(stack: int, step: Iterate) -> None:
            image.add_step(stack, step.frame, step)

        passes = Passes(run, on_step if image.score else None, folder=image.folder)
        for at, restored in restore_channels(channels, groups, method, passes):
            image.take(at, restored.frame, channels[at].stack, restored)
            del restored  # or it would stay in memory while the next frame is made

    def _frames_of_sequence(self, job: Job, load: Loader, progress: Progress) -> Outcome:
        """Each member has its own outcome, and one that cannot be read or written fails alone."""
        started = time.perf_counter()
        parts = {one.label: attempt(self, one, load, progress) for one in job.members if one.skip}
        wanted = {one.label: one for one in job.members if not one.skip}
        images: list[Image | None] = []
        for frame in job.context if wanted else ():
            outcome = Outcome(self.blank_record(frame))
            try:
                if frame.label in wanted:
                    parts[frame.label] = outcome = Outcome(self.blank_record(wanted[frame.label]))
                    images.append(self._begin(wanted[frame.label], job, load, outcome))
                else:
                    images.append(Image(frame, self.options, load, outcome))
            except Exception as error:
                images.append(None)
                if wanted.pop(frame.label, None):
                    parts[frame.label] = failure(self, replace(frame, skip=False), error)
            if load.share and sum(one.picture.pixel_count for one in images if one) > load.share:
                raise TooLargeToShare
        own = [at for at, frame in enumerate(job.context) if frame.label in wanted]
        restore_frames(images, own, self.options.method, load.max_pixels, progress)
        for at in own:
            member, image = wanted[job.context[at].label], images[at]
            assert image
            try:
                self._finish(member, image, parts[member.label], in_sequence=True)
            except Exception as error:
                parts[member.label] = failure(self, member, error)
        seconds = round((time.perf_counter() - started) / max(len(own), 1), 3)
        for part in parts.values():
            part.record.seconds = seconds if part.record.status == "ok" else None
        return Outcome(self.blank_record(job), parts=tuple(parts[one.label] for one in job.members))
