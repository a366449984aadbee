"""Tell make, which goes by times, that an output is current."""

import os
from contextlib import suppress
from pathlib import Path

from sosboost.engine.planning.fingerprint import files_of
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import Request


def touch_for_make(output: Path, job: Job, request: Request) -> None:
    """Give `output` a new time if make would take it for out of date.

    A command for one file may be a rule with any prerequisites, so its output always gets one.
    In a batch, new times for all would needlessly set off whatever depends on them.
    """
    sources = [*files_of(Path(job.label)), *filter(None, [request.config])]
    with suppress(OSError):  # The output is right, whoever owns it.
        made_at = output.stat().st_mtime_ns
        is_rule = list(map(Path, request.inputs)) == [Path(job.label)] and not request.files_from
        if is_rule or any(source.stat().st_mtime_ns > made_at for source in sources):
            os.utime(output)
