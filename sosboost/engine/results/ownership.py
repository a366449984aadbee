"""Tell a log or a report of any release from a user's own file, which must not be replaced."""

import re
from pathlib import Path

from sosboost.engine.results.log import entries_in
from sosboost.engine.results.records import FIELDS
from sosboost.engine.text import cause_of, read_text
from sosboost.errors import UsageError

_IN_EVERY_LOG = {"input", "output", "status", "psnr"}
# How a log begins, for one in which no record is whole.
_TORN_LOG = re.compile(r'input,output,status,error,denoiser,|\{"input": .*, "status": "\w+", "err')
# The first release's reports do not name sosboost, but all share these lines.
_REPORT_HEAD = re.compile(
    rb"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-"
    rb'.*</title>\s*<link rel="icon" href="data:,">\s*<style>:root',
    re.DOTALL,
)
_HEAD_BYTES = 8192


def check_replaceable(log: Path | None, report: Path | None) -> None:
    if log and log.is_file() and (doubt := _doubt_about_log(log)):
        raise UsageError(f"{log} {doubt}, and --log would replace it; choose another name")
    if report and report.is_file() and not _is_report(report):
        raise UsageError(
            f"{report} is no report of sosboost, and --report would replace it; choose another name"
        )


def _doubt_about_log(path: Path) -> str | None:
    text = read_text(path, errors="replace").strip("\0 \n")  # a power cut can leave zeros
    whole = damaged = False
    for entry in entries_in(text, fields=()):
        if entry.fault:
            damaged = True
            continue
        if not entry.fields.keys() >= _IN_EVERY_LOG:
            return "is no log of sosboost"
        if added := [name for name, value in entry.fields.items() if value and name not in FIELDS]:
            return f"has the field {added[0]!r}, which sosboost did not write"
        whole = True
    return "is no log of sosboost" if damaged and not (whole or _TORN_LOG.match(text)) else None


def _is_report(path: Path) -> bool:
    """An empty file passes, as `mktemp` makes one."""
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError as error:
        raise UsageError(f"{path}: {cause_of(error)}") from None
    return not head.strip() or bool(_REPORT_HEAD.search(head))
