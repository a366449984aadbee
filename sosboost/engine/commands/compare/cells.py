"""A cell is one image under one combination: its job, its work, and whether the log has it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

from sosboost import __version__
from sosboost.engine.commands.compare.warm_up import warm_up
from sosboost.engine.planning.fingerprint import input_digest
from sosboost.engine.planning.plan import Job
from sosboost.engine.results.networks import networks_digest
from sosboost.engine.results.records import Record, key_for
from sosboost.engine.results.staleness import OutputState
from sosboost.engine.tasks.denoising import Denoising
from sosboost.engine.tasks.work import Loader, Outcome, Progress
from sosboost.errors import DenoiserError


@dataclass(frozen=True)
class GridWork:
    """Hands each job to the work of its combination."""

    works: Mapping[str | None, Denoising]
    refusals: Mapping[str | None, str]
    """Why a combination cannot run on any image."""

    def blank_record(self, job: Job) -> Record:
        return self.works[job.combination].blank_record(job)

    def __call__(self, job: Job, load: Loader, progress: Progress) -> Outcome:
        if job.skip:  # The log has its figures, and there is no output to look at.
            return Outcome(self.blank_record(job))
        if cause := self.refusals.get(job.combination):
            raise DenoiserError(cause)
        work = self.works[job.combination]
        warm_up(work, job, load)
        return work(job, load, progress)


def states_of(jobs: Sequence[Job], work: GridWork, logged: Sequence[Record]) -> list[OutputState]:
    """A cell is current if this release has measured it, on the same files and options."""
    records = {record.key: record for record in logged}
    sources = {job.label: job.source for job in jobs if _key(job) in records}
    digests = {label: input_digest(source) for label, source in sources.items()}

    def state_of(job: Job) -> OutputState:
        record = records.get(_key(job))
        if not (record and record.scores and record.input_sha256):
            return OutputState()
        options = work.works[job.combination].options_digest(job)
        then = record.input_sha256, record.options_sha256, record.version, record.networks
        if then != (digests[job.label], options, __version__, networks_digest()):
            return OutputState()
        return OutputState(current=True, record=record)

    return list(map(state_of, jobs))


def _key(job: Job) -> Hashable:
    return key_for(job.label, None, job.combination)
