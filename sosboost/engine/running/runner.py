"""What runs a batch's jobs, and how a command takes their outcomes."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Protocol

from sosboost.engine.results.console import Advance, progress_bar
from sosboost.engine.tasks.work import Outcome
from sosboost.errors import SosboostError

Finished = tuple[int, Outcome]
"""The position of a job, and its outcome."""


class Runner(Protocol):
    """Runs a batch's jobs, here or on a cluster."""

    def outcomes(self, advance: Advance) -> Iterator[Finished]:
        """One for each job, as soon as it is done."""

    def stop(self) -> list[Finished]:
        """End all work, and return what has finished but has not been handed out."""


def drain(
    runner: Runner,
    total: int,
    *,
    show: Callable[[Outcome], None],
    should_stop: Callable[[], bool],
    keep: Callable[[int, Outcome], None] = lambda position, outcome: None,
    quiet: bool = False,
    unit: str = "images",
) -> None:
    """`keep` each outcome at once, even after an interruption, and `show` them in input order."""
    early: dict[int, Outcome] = {}
    shown = 0
    try:
        with progress_bar(total, unit, quiet=quiet, done=lambda: shown + len(early)) as advance:
            for position, outcome in runner.outcomes(advance):
                keep(position, outcome)
                early[position] = outcome
                while shown in early:
                    shown += 1
                    show(early.pop(shown - 1))
                advance(0)
                if should_stop():
                    break
    except (KeyboardInterrupt, SosboostError):
        with suppress(SosboostError):  # the log itself may be what failed
            for finished in runner.stop():
                keep(*finished)
        raise
    for position, outcome in runner.stop():
        keep(position, outcome)
        early[position] = outcome
    for position in sorted(early):
        show(early[position])
