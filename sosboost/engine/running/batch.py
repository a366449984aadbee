"""Run a command over its files. All that can be checked is checked before any work starts.

Modules that need NumPy are imported once the plan stands.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from sosboost.boosting.method import AUTO
from sosboost.denoisers import BUILT_IN
from sosboost.engine.planning.discover import PIPE
from sosboost.engine.planning.fingerprint import OptionsDigest
from sosboost.engine.planning.plan import Job, make_plan
from sosboost.engine.planning.request import ImageOptions, Request
from sosboost.engine.results.console import Console
from sosboost.engine.results.gates import Gates
from sosboost.engine.results.log import LOG_SUFFIXES
from sosboost.engine.results.ownership import check_replaceable
from sosboost.engine.results.records import Record
from sosboost.engine.results.resume import read_earlier
from sosboost.engine.results.staleness import History, OutputState
from sosboost.engine.text import command_line, counted
from sosboost.errors import UsageError
from sosboost.io.publish import remove_leftovers

if TYPE_CHECKING:
    from sosboost.engine.running.recorder import Recorder
    from sosboost.engine.running.runner import Runner
    from sosboost.engine.tasks.denoising import Denoising
    from sosboost.engine.tasks.work import Work


def denoise_files(request: Request, options: ImageOptions, console: Console) -> int:
    """Run `denoise`, `boost` or `share-disagreement`, and return the exit code."""
    check_request(request, options)
    if request.output == PIPE and not (console.takes_images or request.dry_run):
        raise UsageError("-o - needs standard output to be a file or a pipe; redirect it")
    jobs, found = make_plan(request)
    check_replaceable(request)
    gates = Gates(request, jobs)
    if gates.ran_untried_sos and options.method.chooses_by_trial:
        options = _without_a_trial(options, console)
    if gates.predates_auto and options.add_noise:
        options = _as_the_baseline_ran(options, console)

    from sosboost.boosting.recipe import check_method
    from sosboost.compute.threads import budget
    from sosboost.engine.tasks.noise_source import check_noise_source

    with budget(request.jobs):
        check_method(options.method)
    check_noise_source(options, jobs)
    for note in (*found.notes(), *options.warnings()):
        console.note(note)
    if request.sequence:
        from sosboost.engine.running.sequences import with_context

        jobs = with_context(jobs, options.method, request.max_pixels)
    if request.dry_run:
        from sosboost.engine.running.dry_run import show_plan

        jobs, states, _ = _resume(request, options, jobs, OptionsDigest(options), console)
        return show_plan(jobs, states, found.left_out, request, options, console)
    tidy_up(request, jobs, console)
    return _run(request, options, jobs, found.left_out, gates, console)


def tidy_up(request: Request, jobs: Sequence[Job], console: Console) -> None:
    """Remove the unfinished files of killed runs from the folders that this one writes in."""
    log = request.log and Path(os.path.realpath(request.log))
    written = [*(job.output for job in jobs), *(path for path, _ in request.summaries), log]
    if removed := sum(map(remove_leftovers, {path.parent for path in written if path})):
        console.note(f"removed {counted(removed, 'unfinished file')} that a killed run had left")


def _run(
    request: Request,
    options: ImageOptions,
    jobs: Sequence[Job],
    left_out: Mapping[str, str],
    gates: Gates,
    console: Console,
) -> int:
    from sosboost.engine.running.interruption import telling_of_blocks
    from sosboost.engine.running.originals import guarding_originals
    from sosboost.engine.running.recorder import Recorder

    work = denoising_for(options, request, previews=len(jobs) if request.report else 0)
    jobs, states, earlier = _resume(request, options, jobs, work.options_digest, console)
    measures = bool(request.reference or options.add_noise)
    recorder = Recorder(request, measures, jobs, states, left_out, gates, console)
    with telling_of_blocks(jobs), guarding_originals(request):
        return run_jobs(work, jobs, request, recorder, earlier, options.method.denoiser in BUILT_IN)


def denoising_for(options: ImageOptions, request: Request, previews: int = 0) -> "Denoising":
    from sosboost.engine.tasks.denoising import Denoising

    digest, spread = OptionsDigest(options), None
    if request.scheduler:
        from sosboost.engine.running.cluster import over_the_workers, with_absolute_paths

        options = replace(options, method=with_absolute_paths(options.method))
        spread = over_the_workers
    return Denoising(options, digest, previews, spread, request.update)


def run_jobs(
    work: "Work",
    jobs: Sequence[Job],
    request: Request,
    recorder: "Recorder",
    earlier: Sequence[Record],
    helped: bool,
) -> int:
    """Return the exit code. `earlier` are the records that the log had when the run was planned."""
    from sosboost.engine.running.runner import drain
    from sosboost.engine.tasks.work import WithReceipts

    if any(record.output_sha256 for record in earlier):
        work = WithReceipts(work)
    with ExitStack() as files:
        runner = runner_for(work, jobs, request, helped)
        files.callback(runner.stop)
        recorder.open(earlier, files)
        drain(
            runner,
            len(jobs),
            keep=recorder.keep,
            show=recorder.show,
            should_stop=recorder.should_stop,
            quiet=request.quiet,
            unit=f"{recorder.unit}s",
        )
        return recorder.finish()


def runner_for(work: "Work", jobs: Sequence[Job], request: Request, helped: bool) -> "Runner":
    from sosboost.engine.running.local import LocalRunner
    from sosboost.engine.running.sequences import SequenceRunner

    def start(jobs: Sequence[Job]) -> "Runner":
        if not request.scheduler:
            return LocalRunner(work, jobs, request.max_pixels, request.jobs, helped)
        from sosboost.engine.running.cluster import ClusterRunner

        return ClusterRunner(work, jobs, request.max_pixels, request.jobs, request.scheduler)

    return SequenceRunner(work, jobs, start) if any(job.context for job in jobs) else start(jobs)


def _without_a_trial(options: ImageOptions, console: Console) -> ImageOptions:
    """A trial chooses what is best on its crops, and SOS may be better on one of these pictures."""
    console.note(
        "the baseline ran SOS without a trial, so this run does too; "
        "make a new one with --log alone to guard what a trial chooses"
    )
    return replace(options, method=replace(options.method, scheme="sos"))


def _as_the_baseline_ran(options: ImageOptions, console: Console) -> ImageOptions:
    """The newer defaults gain on most pictures but not on all, and a gate checks each one."""
    method = options.method
    if method.scheme == AUTO and method.chosen_scheme != "sos":
        method = replace(method, scheme="sos")
    if method.neighbours is None and method.may_use_neighbours:
        method = replace(method, neighbours=0)
    if method != options.method:
        console.note(
            "the baseline is older than the learned step and --neighbours, so this run does "
            "without them; make a new one with --log alone to guard today's defaults"
        )
    if method.denoiser == "ksvd":  # Other rounding alone can move its PSNR beyond the tolerance.
        method = replace(method, params={"exact": True, **method.params})
    return replace(options, method=method)


def _resume(
    request: Request,
    options: ImageOptions,
    jobs: Sequence[Job],
    digest: OptionsDigest,
    console: Console,
) -> tuple[list[Job], list[OutputState], list[Record]]:
    """The jobs, what is known of their outputs, and the records that the log holds."""
    earlier = read_earlier(request.log)
    history = History(request, earlier.records, digest)
    states = [OutputState()] * len(jobs)
    if request.update or request.skip_existing:
        for note in earlier.damage(request.log):
            console.note(note)
        states = list(map(history.state_of, jobs))
    if request.is_gated and options.method.denoiser not in BUILT_IN:
        states = list(map(_distrusted, states))

    def planned(job: Job, state: OutputState) -> Job:
        if request.skip_existing:
            job = replace(job, skip=job.output is not None and job.output.exists())
        else:
            job = replace(job, skip=state.current or state.edited)
        if not job.skip and (other := history.replaced_input(job)):
            warning = f"its output {job.output_label} replaces the one made from {other}"
            job = replace(job, notes=(*job.notes, warning))
        return job

    return list(map(planned, jobs, states)), states, earlier.records


def _distrusted(state: OutputState) -> OutputState:
    """No digest covers all that an outside denoiser reads, so a gate has it run again."""
    because = "an outside denoiser may have changed" if state.current else state.stale_because
    record = state.record and replace(state.record, scores=None)
    return replace(state, current=False, stale_because=because, record=record)


def check_request(
    request: Request, options: ImageOptions, table_suffixes: Sequence[str] = (".md",)
) -> None:
    measures = bool(request.reference or options.add_noise)
    if request.reference and options.add_noise:
        raise UsageError("--add-noise measures against the input, so it excludes --reference")
    if not measures and request.is_gated:
        raise UsageError("a quality gate needs a PSNR to judge: add --reference or --add-noise")
    if request.output is None and not (measures or request.report):
        raise UsageError(_nothing_to_do(request))
    if request.update and request.skip_existing:
        raise UsageError("--update redoes stale outputs and --skip-existing keeps them; choose one")
    if request.files_from == PIPE and PIPE in request.inputs:
        raise UsageError("--files-from - and the input - both need standard input; choose one")
    if request.output == PIPE and request.json:
        raise UsageError("-o - and --json both need standard output; use --log for the records")
    if request.log and request.log.suffix.lower() not in LOG_SUFFIXES:
        raise UsageError(f"{request.log}: a log's name must end in {' or '.join(LOG_SUFFIXES)}")
    if request.report and request.report.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"{request.report}: a report's name must end in .html")
    # The file that GitHub gives a job for its summary has no extension.
    if request.table and request.table.suffix.lower() not in (*table_suffixes, ""):
        raise UsageError(
            f"{request.table}: a table's name must end in {' or '.join(table_suffixes)}"
        )
    if request.junit and request.junit.suffix.lower() != ".xml":
        raise UsageError(f"{request.junit}: a JUnit file's name must end in .xml")


def _nothing_to_do(request: Request) -> str:
    words = list(request.command)
    if (
        len(request.inputs) > 1
        and (last := request.inputs[-1]) in words
        and not Path(last).is_file()
    ):
        words.insert(len(words) - 1 - words[::-1].index(last), "-o")
        return f"the output needs -o; did you mean: {command_line(words)}"
    return "nothing to write or measure: add -o, or --add-noise, --reference or --report"
