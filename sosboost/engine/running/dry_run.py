"""Say what a batch would do, and what that would take."""

from collections.abc import Sequence

from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import ImageOptions, Request
from sosboost.engine.planning.staleness import Standing
from sosboost.engine.results.console import Console
from sosboost.engine.results.records import to_json
from sosboost.engine.tasks.needs import Needs, needs_of
from sosboost.engine.text import printable, size_in_words


def show_plan(
    jobs: Sequence[Job],
    standings: Sequence[Standing],
    request: Request,
    options: ImageOptions,
    console: Console,
) -> None:
    known: list[tuple[Needs, str]] = []
    for job, standing in zip(jobs, standings, strict=True):
        needs = None if job.skip else needs_of(job, options)
        console.result(_record(job, needs) if request.json else _line(job, standing))
        known += [(needs, job.label)] if needs else []
    if known:
        (memory, _), label = max(known)
        output = sum(needs.output for needs, _ in known)
        written = f", and writes up to about {size_in_words(output)}" * bool(output)
        console.note(f"needs about {size_in_words(memory)} of memory, for {label}{written}")


def _record(job: Job, needs: Needs | None) -> str:
    memory, output = needs or (None, None)
    plan = {"input": job.label, "output": job.output_label, "skip": job.skip}
    return to_json(plan | {"memory_bytes": memory, "output_bytes": output})


def _line(job: Job, standing: Standing) -> str:
    remark = " (exists: skipped)" if job.skip else ""
    if standing.stale_because:
        remark += f" (stale: {standing.stale_because})"
    return printable(f"{job.label} -> {job.output_label or '(no output)'}{remark}")
