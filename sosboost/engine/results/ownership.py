"""Tell the logs, tables and pictures of any release from a user's own file, which must stay."""

import re
from pathlib import Path

from sosboost.engine.planning.request import Request
from sosboost.engine.results.junit import JUNIT_MARK
from sosboost.engine.results.log import entries_in
from sosboost.engine.results.records import FIELDS
from sosboost.engine.results.tables import LATEX_MARK, MARKDOWN_MARK
from sosboost.engine.text import cause_of, read_text
from sosboost.errors import UsageError

PICTURE_MARK = "sosboost compare"
"""The program that a plot or a sheet names as its maker."""

_IN_EVERY_LOG = {"input", "output", "status", "psnr"}
# How a log begins, for one in which no record is whole.
_TORN_LOG = re.compile(r'input,output,status,error,denoiser,|\{"input": .*, "status": "\w+", "err')
# The first release's reports do not name sosboost, but all share these lines.
_REPORT_HEAD = re.compile(
    rb"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-"
    rb'.*</title>\s*<link rel="icon" href="data:,">\s*<style>:root',
    re.DOTALL,
)
_TABLE_HEAD = re.compile(rf"\A({re.escape(MARKDOWN_MARK)}|{re.escape(LATEX_MARK)})".encode())
_JUNIT_HEAD = re.compile(rb"\A<\?xml[^>]*>\s*" + re.escape(JUNIT_MARK.encode()))
# As PNG, SVG and PDF spell it. A PDF has it last, unless it only includes such a plot.
_PICTURE_MAKER = re.compile(
    rf"tEXtSoftware\x00{PICTURE_MARK}|<dc:title>{PICTURE_MARK}<"
    rf"|/Creator \({PICTURE_MARK}\)[^>]*>>\s*endobj\s*xref".encode()
)
_HEAD_BYTES, _TAIL_BYTES = 8192, 65536


def check_replaceable(request: Request) -> None:
    log = request.log
    if log and log.is_file() and (doubt := _doubt_about_log(log)):
        raise UsageError(f"{log} {doubt}, and --log would replace it; choose another name")
    for path, option, what, mark in (
        (request.report, "--report", "report", _REPORT_HEAD),
        (request.table, "--table", "table", _TABLE_HEAD),
        (request.junit, "--junit", "JUnit file", _JUNIT_HEAD),
        (request.plot, "--plot", "plot", _PICTURE_MAKER),
        (request.sheet, "--sheet", "sheet", _PICTURE_MAKER),
    ):
        if path and path.is_file() and not _is_marked(path, mark):
            raise UsageError(
                f"{path} is no {what} of sosboost, and {option} would replace it; "
                "choose another name"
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


def _is_marked(path: Path, mark: re.Pattern[bytes]) -> bool:
    """An empty file passes, as `mktemp` makes one."""
    try:
        with path.open("rb") as file:
            ends = file.read(_HEAD_BYTES)
            if path.suffix.lower() == ".pdf":
                file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
                ends += file.read()
    except OSError as error:
        raise UsageError(f"{path}: {cause_of(error)}") from None
    return not ends.strip() or bool(mark.search(ends))
