"""One file through `estimate`, and one answer for a file that has several stacks."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sosboost.engine.planning.plan import Job
from sosboost.engine.results.records import Record
from sosboost.engine.tasks.noise_source import region_in
from sosboost.engine.tasks.work import Loader, Outcome, Progress
from sosboost.engine.text import printable
from sosboost.io.missing import missing_in, with_no_data
from sosboost.restore.pipeline import estimate


def joint_sigma(sigmas: Sequence[float]) -> float:
    """The root mean square, and exactly the common value if there is one."""
    if len(set(sigmas)) == 1:
        return sigmas[0]
    return math.hypot(*sigmas) / math.sqrt(len(sigmas))


def joint_noise(models: Sequence[Record | None]) -> Record | None:
    sigmas = [model["sigma"] for model in models if model]
    if len(models) == 1 or not sigmas:
        return models[0]
    return {"sigma": joint_sigma(sigmas), "stacks": list(models)}


@dataclass(frozen=True)
class Estimating:
    no_data: float | None = None
    noise_from: tuple[int, int, int, int] | None = None

    def blank_record(self, job: Job) -> Record:
        return {"input": job.label, "status": "ok", "error": None, "sigma": None}

    def __call__(self, job: Job, load: Loader, progress: Progress) -> Outcome:
        picture = with_no_data(load(job.source, job.label), self.no_data)
        stacks, missing = picture.stacks, missing_in(picture)
        models, paragraphs = [], []
        for number, stack in enumerate(stacks, start=1):
            region = self.noise_from and region_in(picture, number - 1, self.noise_from)
            model = estimate(stack, missing[number - 1], region)
            part = f", stack {number} of {len(stacks)}" if len(stacks) > 1 else ""
            paragraphs += [printable(job.label) + part, textwrap.indent(model.describe(), "  ")]
            models.append(replace(model, data_range=picture.data_range))
            progress(number / len(stacks))
        record = self.blank_record(job) | (joint_noise([one.as_record() for one in models]) or {})
        return Outcome(record, words="\n".join(paragraphs), models=tuple(models))
