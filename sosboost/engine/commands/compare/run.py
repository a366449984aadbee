"""Run a grid as one batch. All that can be checked is checked before any work starts.

Modules that need NumPy are imported once the plan stands.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from sosboost.boosting.method import SHARE_DISAGREEMENT
from sosboost.boosting.schemes import SCHEME_NAMES
from sosboost.denoisers import BUILT_IN
from sosboost.engine.commands.compare.grid import PLAIN, Combination, Grid
from sosboost.engine.planning.plan import Job, make_plan
from sosboost.engine.planning.request import Request
from sosboost.engine.results.console import Console, say
from sosboost.engine.results.ownership import check_replaceable
from sosboost.engine.results.resume import read_earlier
from sosboost.engine.results.staleness import OutputState
from sosboost.engine.running.batch import check_request, denoising_for, run_jobs, tidy_up
from sosboost.engine.text import counted
from sosboost.errors import SosboostError, UsageError, import_extra

if TYPE_CHECKING:
    from sosboost.engine.results.crops import Crops

_SCHEMES = (PLAIN, *SCHEME_NAMES, SHARE_DISAGREEMENT)


def compare_files(request: Request, grid: Grid, console: Console) -> int:
    """Return the exit code."""
    _check(request, grid)
    images, found = make_plan(request)
    check_replaceable(request)
    if request.plot:
        import_extra("matplotlib", "plot", "--plot")

    from sosboost.engine.tasks.noise_source import check_noise_source

    common = next(iter(grid.values()))
    check_noise_source(common, images)
    refusals = _refusals(grid, request.jobs)
    for note in (*found.notes(), *common.warnings()):
        console.note(note)
    tidy_up(request, images, console)
    return _run(request, grid, _jobs(request, grid, images), refusals, found.left_out, console)


def _check(request: Request, grid: Grid) -> None:
    common = next(iter(grid.values()))
    if not (request.reference or common.add_noise):
        raise UsageError("compare needs a PSNR to compare: add --add-noise or --reference")
    check_request(request, common, table_suffixes=(".md", ".tex"))
    if request.update and not request.log:
        raise UsageError("--update finds what is done in the log, so it needs --log")
    if unknown := [each.scheme for each in grid if each.scheme not in _SCHEMES]:
        raise UsageError(f"unknown scheme {unknown[0]!r}; choose from {', '.join(_SCHEMES)}")
    if request.plot and request.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UsageError(f"{request.plot}: a plot's name must end in .png, .svg or .pdf")
    if request.sheet and request.sheet.suffix.lower() != ".png":
        raise UsageError(f"{request.sheet}: a sheet's name must end in .png")


def _refusals(grid: Grid, threads: int | None) -> dict[str | None, str]:
    """Why a combination cannot run at all, by its name. That is wrong usage only if none can."""
    from sosboost.boosting.recipe import check_method
    from sosboost.compute.threads import budget

    methods = {each.method: options.method for each, options in grid.items()}
    causes = {}
    for name, method in methods.items():
        try:
            with budget(threads):
                check_method(method)
        except SosboostError as error:
            causes[name] = str(error)
    if len(causes) == len(methods):
        raise UsageError(next(iter(causes.values())))
    return {each.name: causes[each.method] for each in grid if each.method in causes}


def _jobs(request: Request, grid: Grid, images: Sequence[Job]) -> list[Job]:
    """The sheet shows the first image, with the first seed."""
    first_seed = next(iter(grid)).seed

    def cell(combination: Combination, image: Job) -> Job:
        is_first = image is images[0] and combination.seed == first_seed
        is_pictured = is_first and request.sheet is not None
        return replace(image, combination=combination.name, is_pictured=is_pictured)

    return [cell(combination, image) for combination in grid for image in images]


def _run(
    request: Request,
    grid: Grid,
    jobs: Sequence[Job],
    refusals: Mapping[str | None, str],
    left_out: Mapping[str, str],
    console: Console,
) -> int:
    from sosboost.engine.commands.compare.cells import GridWork, states_of
    from sosboost.engine.commands.compare.recorder import GridRecorder

    work = GridWork({each.name: denoising_for(grid[each], request) for each in grid}, refusals)
    earlier = read_earlier(request.log)
    for note in earlier.damage(request.log) if request.update else ():
        console.note(note)
    states = states_of(jobs, work, earlier.records if request.update else [])
    crops = _crops_of_last_sheet(request, jobs, states)
    if lacking := [at for at, cut in crops.items() if cut is None]:
        console.note(f"repeating {counted(len(lacking), 'run')}, as the sheet needs the pixels")
    for at in lacking:
        states[at] = OutputState()
    jobs = [replace(job, skip=state.current) for job, state in zip(jobs, states, strict=True)]
    causes = (refusals.get(job.combination) for job in jobs if not job.skip)
    for cause in dict.fromkeys(filter(None, causes)):
        say(f"Error: {cause}")
    kept = {at: cut for at, cut in crops.items() if cut}
    recorder = GridRecorder(request, jobs, states, left_out, console, list(grid), refusals, kept)
    helped = all(each.denoiser in BUILT_IN for each in grid)
    try:
        return run_jobs(work, jobs, request, recorder, earlier.records, helped)
    except KeyboardInterrupt as interruption:
        if request.log and recorder.measured:
            done = f"The log keeps the {counted(recorder.measured, 'finished run')}"
            interruption.add_note(f"{done}; run the command with --update to carry on.")
        raise


def _crops_of_last_sheet(
    request: Request, jobs: Sequence[Job], states: Sequence[OutputState]
) -> dict[int, "Crops | None"]:
    """For each cell that the sheet shows and the log has, by its position."""
    from sosboost.engine.commands.compare.sheet import crops_key, kept_crops

    kept = kept_crops(request.sheet) if request.sheet and request.update else {}
    records = {at: states[at].record for at, job in enumerate(jobs) if job.is_pictured}
    return {at: kept.get(crops_key(record)) for at, record in records.items() if record}
