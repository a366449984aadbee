"""Run the frames of a sequence in blocks, and hand back an outcome for each file."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from sosboost.blocks.plan import frame_spans
from sosboost.boosting.method import Method
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.sequences import gaps_in, sequences_in
from sosboost.engine.results.console import Advance
from sosboost.engine.running.runner import Finished, Runner
from sosboost.engine.tasks.work import Outcome, Work
from sosboost.errors import ImageError
from sosboost.io.files import read

_ALONE = "denoised alone, as --sequence found no numbered single frames to go with it"


def with_context(jobs: Sequence[Job], method: Method, max_pixels: int) -> list[Job]:
    """The jobs, with each frame of a sequence told which files it is denoised with."""
    found = list(jobs)
    for sequence in sequences_in(jobs):
        positions = [frame.position for frame in sequence]
        frames = [replace(jobs[at], source=Path(jobs[at].label)) for at in positions]
        if frame_shape := _frame_shape(frames, max_pixels):
            for span in frame_spans(range(len(frames)), (len(frames), *frame_shape), method):
                context = tuple(frames[at] for at in span.seen)
                for at in (positions[own] for own in span.own):
                    found[at] = replace(jobs[at], context=context)
            for at, gap in gaps_in(sequence):
                found[at] = replace(found[at], notes=(f"{gap}, and --sequence closes the gap",))
    return [job if job.context else replace(job, notes=(_ALONE,)) for job in found]


def _frame_shape(frames: Sequence[Job], max_pixels: int) -> tuple[int, ...] | None:
    """That of the first file which can be read; None if it is a stack in itself."""
    for job in frames:
        try:
            stacks = read(job.source, max_pixels=max_pixels, stream=True).stacks
        except ImageError:
            continue
        return stacks[0].shape[1:] if stacks and len(stacks[0]) == 1 else None
    return None


class SequenceRunner:
    """Gives the runner that `start` makes one job for all the files that share a context."""

    def __init__(self, work: Work, jobs: Sequence[Job], start: Callable[[list[Job]], Runner]):
        shared: dict[int, list[int]] = {}
        for position, job in enumerate(jobs):
            shared.setdefault(id(job.context or job), []).append(position)
        self._work, self._jobs, self._groups = work, jobs, list(shared.values())
        self._runner = start([self._joint_job(group) for group in self._groups])

    def _joint_job(self, group: list[int]) -> Job:
        first = self._jobs[group[0]]
        members = tuple(replace(self._jobs[at], context=()) for at in group)
        return replace(first, members=members) if first.context else first

    def outcomes(self, advance: Advance) -> Iterator[Finished]:
        files_each = len(self._jobs) / len(self._groups)
        for finished in self._runner.outcomes(lambda amount, *_: advance(amount * files_each)):
            yield from self._parts(*finished)

    def stop(self) -> list[Finished]:
        return [part for finished in self._runner.stop() for part in self._parts(*finished)]

    def _parts(self, group: int, outcome: Outcome) -> Iterator[Finished]:
        positions = self._groups[group]
        if outcome.parts or not self._jobs[positions[0]].context:
            yield from zip(positions, outcome.parts or [outcome], strict=True)
            return
        cause = (outcome.record.error or "").removeprefix(self._jobs[positions[0]].label)
        for at in positions:  # The block has failed as a whole.
            job = self._jobs[at]
            record = self._work.blank_record(job)
            if not job.skip:
                record.status, record.error = "failed", job.label + cause
            yield at, replace(outcome, record=record)
