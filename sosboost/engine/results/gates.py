"""Quality gates: each image must reach a PSNR floor, and keep up with an earlier run."""

import math
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeGuard

from sosboost.boosting.method import LEARNED
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import Request
from sosboost.engine.results.log import read_log
from sosboost.engine.results.records import Record, Scores, psnr_of
from sosboost.engine.text import with_newlines
from sosboost.errors import UsageError

_SPREADSHEET_ROUNDING = 1e-9
_IMPOSSIBLE_PSNR = 1000
_SAME_NOISE_DB = 0.01
_FIRST_RELEASE = "0.1.0"
_RETRAINED_SINCE = "0.2.0"
_ESSENTIAL = ("input", "output", "status", "psnr", "psnr_steps")

Parts = tuple[str, ...]


class Gates:
    def __init__(self, request: Request, jobs: Sequence[Job]) -> None:
        self._request = request
        baseline = _read_baseline(request.baseline) if request.baseline else {}
        self.predates_auto = any(
            record.version == _FIRST_RELEASE and record.log_version is None
            for record in baseline.values()
        )
        partners = _match(list(baseline), jobs)
        self._earlier = {label: baseline.pop(name) for label, name in partners.items()}
        self.failures = [f"{name}: in the baseline, but not in this run" for name in baseline]

    def lacks_baseline(self, record: Record) -> bool:
        """Whether there is a baseline, and it has no figure for this image."""
        return bool(self._request.baseline) and self._earlier_psnr(record) is None

    def _earlier_psnr(self, record: Record) -> float | None:
        earlier = self._earlier.get(record.input)
        return _psnr(earlier) if earlier else None

    def doubts(self, record: Record) -> Iterator[str]:
        """Warnings that the baseline's figure and this run's answer different questions."""
        earlier = self._earlier.get(record.input)
        if earlier is None:
            return
        seeds = earlier.seed, record.seed
        before, now = _scores(earlier).psnr_noisy, _scores(record).psnr_noisy
        if self._is_below_baseline(record) and self._only_the_step_differs(record):
            yield (
                "the learned step was retrained since the baseline, so the plain pass was "
                "compared; make a new baseline to guard the step too"
            )
        if None not in seeds and seeds[0] != seeds[1]:
            yield "the baseline was made with --seed {}, and this run with {}".format(*seeds)
        elif _is_psnr(before) and now is not None and abs(before - now) > _SAME_NOISE_DB:
            yield (
                "the baseline comes from another noise level or input: "
                f"before denoising it scored {before:.2f} dB, and this run {now:.2f} dB"
            )

    def judge(self, record: Record) -> None:
        self.failures += [f"{record.input}: {fault}" for fault in self._faults(record)]

    def _faults(self, record: Record) -> Iterator[str]:
        floor, earlier = self._request.min_psnr, self._earlier_psnr(record)
        psnr, tolerance = _psnr(record), self._request.tolerance
        if psnr is None:
            if floor is not None or earlier is not None:
                yield "its PSNR could not be measured"
            return
        if floor is not None and psnr < floor:
            yield f"PSNR {psnr:.3f} dB is below --min-psnr {floor:g}"
        if self._is_below_baseline(record) and not self._only_the_step_differs(record):
            yield (
                f"PSNR {psnr:.3f} dB is below the baseline's {earlier:.3f} dB "
                f"by more than {tolerance:g}"
            )

    def _is_below_baseline(self, record: Record) -> bool:
        psnr, earlier = _psnr(record), self._earlier_psnr(record)
        if psnr is None or earlier is None:
            return False
        return psnr < earlier - self._request.tolerance - _SPREADSHEET_ROUNDING

    def _only_the_step_differs(self, record: Record) -> bool:
        """Whether the baseline's learned step had other weights, and all else is as good as then.

        Any retraining gains on some pictures and loses on others. So the plain pass is held to the
        baseline's, and the step must not undo it.
        """
        earlier, tolerance = self._earlier[record.input], self._request.tolerance
        steps_alike = earlier.scheme == record.scheme == LEARNED and (record.steps or 0) > 1
        before, now = _scores(earlier).psnr_plain, _scores(record).psnr_plain
        if earlier.version != _RETRAINED_SINCE or not (steps_alike and _is_psnr(before)):
            return False
        return now is not None and min(now, _scores(record).psnr) >= (before or 0) - tolerance


def _psnr(record: Record) -> float | None:
    return record.scores.psnr if record.scores else None


def _scores(record: Record) -> Scores:
    return record.scores or Scores(psnr=math.nan)


def _read_baseline(path: Path) -> dict[str, Record]:
    """The record of each input that the log names."""
    try:
        logged = read_log(
            path,
            (*_ESSENTIAL, "seed", "psnr_noisy", "version", "log_version", "scheme", "psnr_plain"),
        )
    except UsageError:  # a cell that only serves a warning is no reason to refuse
        logged = read_log(path, _ESSENTIAL)
    for fields in logged:
        if (psnr := psnr_of(fields)) is not None and not _is_psnr(psnr):
            raise UsageError(f"{path}: {psnr!r} cannot be the PSNR of {fields['input']}, in dB")
    records = [record for record in map(Record.from_fields, logged) if not record.is_left_out]
    # The log of a killed run can have an output twice. The later record counts.
    latest = {(each.input, each.output or at): each for at, each in enumerate(records)}
    by_input: dict[str, Record] = {}
    for record in latest.values():
        if _psnr(by_input.setdefault(record.input, record)) != _psnr(record):
            raise UsageError(f"{path}: {record.input} is there twice, with different PSNRs")
    if all(record.scores is None for record in by_input.values()):
        raise UsageError(
            f"{path}: the baseline holds no PSNR; make it with --add-noise or --reference"
        )
    return by_input


def _is_psnr(value: object) -> TypeGuard[float]:
    # A spreadsheet that takes the decimal point for a thousands mark makes 29.123 into 29123.
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return abs(value) < _IMPOSSIBLE_PSNR or value == math.inf


def _match(names: Sequence[str], jobs: Sequence[Job]) -> dict[str, str]:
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
