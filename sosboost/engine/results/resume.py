"""Carry what earlier runs logged into this run's log."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.staleness import Standing, output_key
from sosboost.engine.results.log import parse_log
from sosboost.engine.results.records import DIGESTS, LOG_VERSION, Record
from sosboost.engine.text import read_text
from sosboost.errors import UsageError

_REMEDY = "; --update redoes it"


def earlier_records(log: Path | None) -> list[Record]:
    """The last record of each output in the log. A file that is no log of ours has none."""
    if log is None or not log.is_file():
        return []
    try:
        text = read_text(log)
    except UsageError:
        return []
    for whole_lines in (text, text.rstrip().rpartition("\n")[0]):  # a power cut may tear the last
        try:
            records = parse_log(whole_lines)
        except ValueError:
            continue
        written = (each for each in records if isinstance(each["output"], str))
        return list({output_key(each["output"]): _renewed(each) for each in written}.values())
    return []


def _renewed(record: Record) -> Record:
    """In today's format, and as a run that has not touched the output would log it."""
    left_alone = record["status"] == "ok" and os.path.lexists(record["output"])
    warnings = record["warnings"] if isinstance(record["warnings"], list) else []
    return record | {
        "status": "skipped" if left_alone else record["status"],
        "warnings": [str(warning) for warning in warnings],
        "log_version": LOG_VERSION,
    }


def by_position(records: Sequence[Record], jobs: Sequence[Job]) -> dict[int, Record]:
    """Each record at the position of the job with its output; the others come after all jobs."""
    positions = {output_key(job.output): at for at, job in enumerate(jobs) if job.output}
    return {
        positions.get(output_key(record["output"]), spare): record
        for spare, record in enumerate(records, start=len(jobs))
    }


def staleness(job: Job, standing: Standing) -> list[str]:
    because = standing.stale_because
    return [f"kept {job.output_label}, though {because}{_REMEDY}"] if because else []


def skipped_record(fresh: Record, standing: Standing, measures: bool) -> Record:
    """The record of a skipped image, with as much of the earlier one as is still true."""
    earlier = standing.record
    if earlier is None or fresh["status"] != "skipped":
        return fresh
    record = fresh | {field: earlier[field] for field in DIGESTS}
    if not standing.same_input:
        return record
    if not measures or _same_noise(earlier["psnr_noisy"], fresh["psnr_noisy"]):
        record = {**earlier} | {field: fresh[field] for field in ("input", "output", "status")}
    lasting = [warning for warning in earlier["warnings"] if not warning.endswith(_REMEDY)]
    return record | {"warnings": list(dict.fromkeys([*lasting, *fresh["warnings"]]))}


def _same_noise(before: object, now: float | None) -> bool:
    """Equal noisy PSNRs show that the added noise and the reference are the same."""
    return isinstance(before, int | float) and now is not None and math.isclose(before, now)
