"""The command `estimate`: the noise of each file, in words, as JSON or as a profile."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from sosboost.blocks.stack import NoisyStack
from sosboost.engine.planning.discover import Found
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import ImageOptions, Request
from sosboost.engine.planning.safety import check_writes
from sosboost.engine.results.console import Console, say
from sosboost.engine.results.records import Fields, Record, to_json
from sosboost.engine.running.batch import runner_for
from sosboost.engine.running.recorder import FILE_FAILED
from sosboost.engine.running.runner import drain
from sosboost.engine.tasks.noise_source import check_noise_source, region_in
from sosboost.engine.tasks.tally import joint_noise
from sosboost.engine.tasks.work import Loader, Outcome, Progress, publishing
from sosboost.engine.text import printable
from sosboost.errors import UsageError
from sosboost.io.developing import noise_gain
from sosboost.io.missing import missing_in, with_no_data
from sosboost.noise.profile import profile_text
from sosboost.noise.profile_format import FORMAT

_ON_RAW = "  raw: white is 1 in these figures; in the developed photo, --sigma is about {:.4g}"


@dataclass(frozen=True)
class Estimating:
    no_data: float | None = None
    noise_from: tuple[int, int, int, int] | None = None

    def blank_record(self, job: Job) -> Record:
        return Record(job.label)

    def __call__(self, job: Job, load: Loader, progress: Progress) -> Outcome:
        picture = load(job.source, job.label, undeveloped=self.no_data is None)
        picture = with_no_data(picture, self.no_data)
        stacks, missing = picture.stacks, missing_in(picture)
        models, paragraphs = [], []
        for number, stack in enumerate(stacks, start=1):
            region = self.noise_from and region_in(picture, number - 1, self.noise_from)
            model = NoisyStack(stack, region, missing=missing[number - 1]).estimate()
            part = f", stack {number} of {len(stacks)}" if len(stacks) > 1 else ""
            paragraphs += [printable(job.label) + part, textwrap.indent(model.describe(), "  ")]
            models.append(replace(model, data_range=picture.data_range))
            progress(number / len(stacks))
        record = Record(job.label, noise=joint_noise([one.as_record() for one in models]))
        if picture.development:
            record.sigma = models[0].sigma * noise_gain(picture)
            paragraphs.append(_ON_RAW.format(record.sigma))
        return Outcome(record, words="\n".join(paragraphs), models=tuple(models))


def estimate_files(
    request: Request, options: ImageOptions, jobs: Sequence[Job], found: Found, console: Console
) -> int:
    """Run `estimate`, and return the exit code. The request's output is a noise profile."""
    profile = Path(request.output) if request.output else None
    if profile:
        _check_profile_output(profile, jobs)
    check_noise_source(options, jobs)
    for note in found.notes():
        console.note(note)
    code = 0

    def show(outcome: Outcome) -> None:
        nonlocal code
        if outcome.record.status == "failed":
            say(f"Error: {outcome.record.error}")
            code = FILE_FAILED
        elif profile:
            with publishing(profile) as target:
                target.write(profile_text(outcome.models).encode())
        if request.json:
            console.result(to_json(_fields_of(outcome.record)))
        elif outcome.words:
            console.result(outcome.words)

    runner = runner_for(Estimating(options.no_data, options.noise_from), jobs, request, helped=True)
    drain(runner, len(jobs), show=show, should_stop=lambda: console.reader_left)
    return code


def _fields_of(record: Record) -> Fields:
    outcome = {"input": record.input, "status": record.status, "error": record.error}
    fields = outcome | (record.noise or {"sigma": None})
    return fields | {"sigma": record.sigma} if record.sigma else fields


def _check_profile_output(profile: Path, jobs: Sequence[Job]) -> None:
    if profile.suffix.lower() != ".json":
        raise UsageError(f"{profile}: a noise profile's name must end in .json")
    if len(jobs) != 1:
        raise UsageError(f"-o saves the noise of one image, but there are {len(jobs)}; name one")
    check_writes([(Path(jobs[0].label), "an input")], [(profile, "the noise profile")])
    if profile.exists() and profile.stat().st_size:
        with profile.open("rb") as file:
            if FORMAT.encode() not in file.read(256).replace(b"\0", b""):
                raise UsageError(f"{profile} exists and is no noise profile; choose another name")
