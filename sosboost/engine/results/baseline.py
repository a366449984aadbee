"""Read the log of an earlier run, and find in it the record of each image of this one."""

import math
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from sosboost.engine.planning.plan import Job
from sosboost.engine.results.log import read_log
from sosboost.engine.results.records import Record, psnr_of
from sosboost.engine.text import with_newlines
from sosboost.errors import UsageError

_IMPOSSIBLE_PSNR = 1000
_ESSENTIAL = ("input", "output", "status", "psnr", "psnr_steps")
_CIRCUMSTANCES = (
    *("denoiser", "scheme", "seed", "psnr_noisy", "psnr_plain", "noise", "settings"),
    *("input_sha256", "version", "log_version", "networks", "trial"),
)

Parts = tuple[str, ...]


def read_baseline(path: Path) -> dict[str, Record]:
    """The record of each input that the log names."""
    logged = read_log(path, _ESSENTIAL, optional=_CIRCUMSTANCES)
    for fields in logged:
        if (psnr := psnr_of(fields)) is not None and not _is_psnr(psnr):
            raise UsageError(f"{path}: {psnr!r} cannot be the PSNR of {fields['input']}, in dB")
    records = [record for record in map(Record.from_fields, logged) if not record.is_left_out]
    # The log of a killed run can have an output twice. The later record counts.
    latest = {(each.input, each.output or at): each for at, each in enumerate(records)}
    by_input: dict[str, Record] = {}
    for record in latest.values():
        if by_input.setdefault(record.input, record).psnr != record.psnr:
            raise UsageError(f"{path}: {record.input} is there twice, with different PSNRs")
    if all(record.scores is None for record in by_input.values()):
        raise UsageError(
            f"{path}: the baseline holds no PSNR; make it with --add-noise or --reference"
        )
    return by_input


def _is_psnr(value: object) -> bool:
    # A spreadsheet that takes the decimal point for a thousands mark makes 29.123 into 29123.
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return abs(value) < _IMPOSSIBLE_PSNR or value == math.inf


def match(names: Sequence[str], jobs: Sequence[Job]) -> dict[str, str]:
    """Pair jobs with baseline names that end in their relative name, so that a folder may move.

    The longest common ending wins, then the nearest depth. Each name is used once.
    """
    by_ending = defaultdict(list)
    for name in names:
        parts = _parts(name)
        for start in range(len(parts)):
            by_ending[parts[start:]].append(name)
    partners: dict[str, str] = {}
    taken = set()
    endings = [(job.label, ending) for job in jobs for ending in _endings(job)]
    for label, ending in sorted(endings, key=lambda pair: -len(pair[1])):
        free = [] if label in partners else [n for n in by_ending[ending] if n not in taken]
        if free:
            partners[label] = min(free, key=lambda name: len(_parts(name)))
            taken.add(partners[label])
    return partners


def _endings(job: Job) -> list[Parts]:
    """The job's path, less one leading folder after another, down to its relative name."""
    parts = _parts(job.label)
    return [parts[start:] for start in range(len(parts) - len(_parts(job.name)) + 1)]


def _parts(name: str) -> Parts:
    """A path's parts, the same whichever system wrote it and whichever format kept it."""
    spelled = with_newlines(name).strip().encode(errors="backslashreplace").decode()
    return tuple(unicodedata.normalize("NFC", spelled).replace("\\", "/").split("/"))
