"""Tell the user who stops a batch what is kept of its large files."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from sosboost.engine.planning.plan import Job
from sosboost.engine.tasks.finished_blocks import count_finished_blocks
from sosboost.engine.text import counted


@contextmanager
def telling_of_blocks(jobs: Sequence[Job]) -> Iterator[None]:
    """Add a note to a KeyboardInterrupt, which the command prints."""
    try:
        yield
    except KeyboardInterrupt as interruption:
        with suppress(OSError):
            if count := _kept_blocks([job.output for job in jobs if job.output]):
                kept = counted(count, "finished block")
                interruption.add_note(f"Kept {kept}; run the command with --update to carry on.")
        raise


def _kept_blocks(outputs: Sequence[Path]) -> int:
    """A batch may have very many outputs, and the user is waiting, so folders are asked first."""
    folders = {output.parent for output in outputs}
    with_blocks = {folder for folder in folders if any(folder.glob(".sosboost-*.blocks"))}
    return sum(count_finished_blocks(output) for output in outputs if output.parent in with_blocks)
