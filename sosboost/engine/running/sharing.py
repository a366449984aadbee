"""Share logs and folders with other runs, live or dead."""

import hashlib
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import Request
from sosboost.engine.results.console import Console
from sosboost.engine.text import counted
from sosboost.io.locks import locked
from sosboost.io.publish import hidden_name, remove_leftovers

_POLL_SECONDS = 0.1


@contextmanager
def turn_at(log: Path | None, console: Console) -> Iterator[bool]:
    """Wait until no other run writes `log`, and keep others out. Yields whether it had to wait."""
    if log is None or (log.exists() and not log.is_file()):  # a pipe has no records to lose
        yield False
        return
    # The log itself cannot be the lock, as it is replaced while the run lasts.
    real = _real(log)
    token = hashlib.sha256(os.fsencode(real.name.casefold())).hexdigest()
    waited = False
    while True:
        with locked(real.with_name(hidden_name(token, ".lock"))) as held:
            if held is None:
                console.note(f"{log} cannot be locked, so let no other run write it meanwhile")
            if held is not False:
                yield waited
                return
        if waited:  # One refusal may only be another run's tidying.
            console.note(f"waiting for another run to finish with {log}")
        waited = True
        time.sleep(_POLL_SECONDS)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # `resolve` raises on a loop of links


def tidy_up(request: Request, jobs: Sequence[Job], console: Console) -> None:
    """Remove the unfinished files of killed runs from the folders that this one writes in."""
    written = [*(job.output for job in jobs), request.report, request.log and _real(request.log)]
    if removed := sum(map(remove_leftovers, {path.parent for path in written if path})):
        console.note(f"removed {counted(removed, 'unfinished file')} that a killed run had left")
