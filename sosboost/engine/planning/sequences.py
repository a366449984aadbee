"""Find the files that are frames of one recording, and put them in order."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from sosboost.engine.planning.discover import PIPE
from sosboost.engine.planning.plan import Job
from sosboost.io.formats.identify import module_for, sniff

_NUMBER = re.compile(r"[0-9]+")


class Frame(NamedTuple):
    number: float
    """From the file's name, or for DICOM its instance number or place."""
    position: int
    """Among the jobs."""


def sequences_in(jobs: Sequence[Job]) -> list[list[Frame]]:
    """The frames of each sequence of two or more, in order."""
    members: defaultdict[Hashable, list[Frame]] = defaultdict(list)
    by_pattern: defaultdict[Hashable, dict[int, list[int]]] = defaultdict(dict)
    for position, job in enumerate(jobs):
        if job.label == PIPE or (path := Path(job.label)).is_fifo():
            continue
        if place := _place_in_dicom_series(path):
            members[path.parent, place[0]].append(Frame(place[1], position))
        elif numbers := list(map(int, _NUMBER.findall(path.name))):
            by_pattern[path.parent, *_NUMBER.split(path.name)][position] = numbers
    for pattern, numbered in by_pattern.items():
        for others, frame, position in _frame_numbers(numbered):
            members[pattern, others].append(Frame(frame, position))
    return [sorted(each) for each in members.values() if len(each) > 1]


def gaps_in(frames: Sequence[Frame]) -> Iterator[tuple[int, str]]:
    """The position of each frame that follows a gap, and what is missing in words.

    The smallest step counts as one frame, so that a recording of every fifth frame has no gaps.
    """
    pairs = [(a, b) for a, b in pairwise(frames) if b.number > a.number]
    step = min((b.number - a.number for a, b in pairs), default=1)
    for before, after in pairs:
        count = round((after.number - before.number) / step) - 1
        first, last = (f"{number:.15g}" for number in (before.number + 1, after.number - 1))
        if count and step == 1:
            which = f"frame {first} is" if count == 1 else f"frames {first} to {last} are"
        else:
            which = "1 frame is" if count == 1 else f"{count} frames are"
        if count:
            yield after.position, f"{which} missing before it"


def _frame_numbers(numbered: dict[int, list[int]]) -> Iterator[tuple[Hashable, int, int]]:
    """Of several numbers in a name, as in t012_c2, the one with most values counts the frames."""
    columns = list(zip(*numbered.values(), strict=True))
    counter = max(range(len(columns)), key=lambda at: (len(set(columns[at])), at))
    for position, numbers in numbered.items():
        yield (*numbers[:counter], *numbers[counter + 1 :]), numbers[counter], position


def _place_in_dicom_series(path: Path) -> tuple[Hashable, float] | None:
    if sniff(path) == "dicom":
        with suppress(Exception), path.open("rb") as file:  # damage is for the reader to report
            return module_for("dicom").place_in_series(file)
    return None
