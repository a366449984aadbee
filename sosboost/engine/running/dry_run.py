"""Say what a batch would do, what it would refuse, and what that would take."""

from collections.abc import Mapping, Sequence

from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import ImageOptions, Request
from sosboost.engine.results.console import Console
from sosboost.engine.results.records import to_json
from sosboost.engine.results.staleness import OutputState
from sosboost.engine.running.recorder import FILE_FAILED
from sosboost.engine.tasks.forecast import Forecast, Forecaster
from sosboost.engine.text import counted, printable, size_in_words


def show_plan(
    jobs: Sequence[Job],
    states: Sequence[OutputState],
    left_out: Mapping[str, str],
    request: Request,
    options: ImageOptions,
    console: Console,
) -> int:
    """Return the exit code that the headers foretell."""

    def show(job: Job, forecast: Forecast, remark: str) -> None:
        line = printable(f"{job.label} -> {job.output_label or '(no output)'}{remark}")
        console.result(_record(job, forecast) if request.json else line)

    foresee, forecasts = Forecaster(options, request.max_pixels), {}
    for job, state in zip(jobs, states, strict=True):
        forecast = forecasts[job.label] = foresee(job)
        show(job, forecast, _remark(job, state, forecast))
        for note in job.notes:
            console.note(note, about=job.label)
    for label, reason in left_out.items():
        show(Job(label, label, b"", skip=True), Forecast(), f" (skipped: {reason})")
    console.show_notes()
    if memories := [(one.memory, label) for label, one in forecasts.items() if one.memory]:
        memory, label = max(memories)
        output = sum(one.output or 0 for one in forecasts.values())
        written = f", and writes up to about {size_in_words(output)}" if output else ""
        # Large files take turns, so only one has blocks and scratch files at a time.
        if passing := max((one.disk or 0) - (one.output or 0) for one in forecasts.values()):
            written += f"; it needs up to {size_in_words(output + passing)} on disk while it runs"
        console.note(f"needs about {size_in_words(memory)} of memory, for {label}{written}")
    if refused := sum(bool(one.error) for one in forecasts.values()):
        console.note(f"the run would refuse {refused} of {counted(len(jobs), 'image')}")
    return FILE_FAILED if refused else 0


def _record(job: Job, forecast: Forecast) -> str:
    plan = {"input": job.label, "output": job.output_label, "skip": job.skip}
    sizes = {"memory_bytes": forecast.memory, "output_bytes": forecast.output}
    return to_json(plan | sizes | {"error": forecast.error, "disk_bytes": forecast.disk})


def _remark(job: Job, state: OutputState, forecast: Forecast) -> str:
    if forecast.error:
        return f" (refused: {forecast.error.removeprefix(f'{job.label}: ')})"
    remark = " (exists: skipped)" if job.skip else ""
    if state.edited:
        remark += " (changed since it was logged)"
    return remark + (f" (stale: {state.stale_because})" if state.stale_because else "")
