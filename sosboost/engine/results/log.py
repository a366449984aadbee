"""How a log spells its records, and reading them back as a baseline or to resume."""

import csv
import io
import json
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from sosboost.engine.limits import PastLimit, parsing, within_limits
from sosboost.engine.results.records import FIELDS, Fields, Record, from_cell, to_cell, to_json
from sosboost.engine.text import read_text, with_newlines
from sosboost.errors import UsageError

LOG_SUFFIXES = (".jsonl", ".csv")
_JSON_RECORD = re.compile(r'\{\s*"input"\s*:')
_FIRST_WINDOW = 4096  # Characters; more than most records have.
_MOST_LINES_IN_A_ROW = 50


class Entry(NamedTuple):
    """What a log has from one line on: the fields that stand there, or else what is wrong."""

    line: int
    fields: Fields
    fault: str | None = None


def header_for(path: Path) -> bytes:
    return _encoded(_csv_line(FIELDS)) if _is_csv(path) else b""


def line_for(path: Path, record: Record) -> bytes:
    fields = record.as_fields()
    return _encoded(_csv_line(map(to_cell, fields.values())) if _is_csv(path) else to_json(fields))


def _is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"


def _encoded(line: str) -> bytes:
    return f"{line}\n".encode(errors="backslashreplace")


def _csv_line(cells: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(cells)  # ending lines in CRLF makes it quote both characters
    return line.getvalue().removesuffix("\r\n")


def read_log(
    path: Path, fields: Collection[str] = FIELDS, optional: Collection[str] = ()
) -> list[Fields]:
    """The records of a sound log. `fields` must be readable; `optional` ones become None if not."""
    records = []
    for entry in entries_in(read_text(path, keep_line_ends=True), fields):
        if entry.fault:
            raise UsageError(f"{path}: {entry.fault}")
        record = {field: entry.fields.get(field) for field in fields}
        records.append(record | {name: _if_readable(name, entry.fields) for name in optional})
    return records


def _if_readable(name: str, fields: Fields) -> Any:
    value = fields.get(name)
    try:
        return from_cell(name, value) if isinstance(value, str) else value
    except (ValueError, OverflowError):
        return None


def entries_in(text: str, fields: Collection[str] = FIELDS) -> Iterator[Entry]:
    """The content tells JSON from CSV. Reading goes on after a damaged line."""
    if text.lstrip().startswith(("{", "[")) or _JSON_RECORD.search(text):
        yield from _json_entries(with_newlines(text))
    elif text.strip():
        # Each line keeps its end, which may be part of a quoted name.
        yield from _csv_entries(io.StringIO(text, newline="").readlines(), fields)


def _entry(line: int, logged: Any) -> Entry:
    if not (isinstance(logged, dict) and isinstance(logged.get("input"), str)):
        return Entry(line, {}, f"line {line} is not a log record: it names no input")
    if any("\0" in str(logged.get(path)) for path in ("input", "output")):
        return Entry(line, {}, f"line {line}: a path holds a NUL character")
    return Entry(line, logged)


def _json_entries(text: str) -> Iterator[Entry]:
    """One record a line, or the same records as `jq` leaves them: indented, or in a list."""
    position, line = 0, 1
    while position < len(text):
        end, damage = position + 1, None
        try:
            if not text[position].isspace():
                value, end = _json_at(text, position)
                for logged in value if isinstance(value, list) else [value]:
                    yield _entry(line, logged)
        except json.JSONDecodeError as error:
            at = line + error.lineno - 1 if text[position] == "[" else line
            damage = Entry(at, {}, f"line {at} is not valid JSON: {error.msg}")
        except PastLimit as error:
            damage = Entry(line, {}, f"line {line}: {error}")
        if damage:
            yield damage
            following = _JSON_RECORD.search(text, end)
            end = following.start() if following else len(text)
        line += text.count("\n", position, end)
        position = end


def _json_at(text: str, start: int) -> tuple[Any, int]:
    """The value that begins at `start`, and where it ends.

    An error counts all the lines before it, so the decoder sees only a window, which grows until
    the value fits. No token spans lines or records, so an error before either is no effect of that.
    """
    size = _FIRST_WINDOW
    while True:
        window = text[start : start + size]
        try:
            with parsing():
                value, length = json.JSONDecoder().raw_decode(window)
            return within_limits(value), start + length
        except json.JSONDecodeError as error:
            rest = window[error.pos :]
            if start + size >= len(text) or "\n" in rest or _JSON_RECORD.search(rest):
                raise
        size *= 2


def _csv_entries(lines: list[str], fields: Collection[str]) -> Iterator[Entry]:
    for delimiter in ",;\t|":
        for start in range(len(lines)):  # a spreadsheet may have put a title above the header
            if "psnr" in lines[start].lower():
                with suppress(csv.Error):
                    header = _names(next(csv.reader([lines[start]], delimiter=delimiter)))
                    if "input" in header and "psnr" in header:
                        yield from _csv_rows(lines, start, delimiter, header, fields)
                        return
    yield Entry(1, {}, "not a log: no header names the columns input and psnr")


def _names(cells: list[str]) -> list[str]:
    return [cell.strip().lower() for cell in cells]


def _csv_rows(
    lines: list[str], start: int, delimiter: str, header: list[str], fields: Collection[str]
) -> Iterator[Entry]:
    spaced = f"{delimiter} " in lines[start]  # Only then, as a file's name may begin with a space.
    while start < len(lines):
        rest = lines[start : start + _MOST_LINES_IN_A_ROW]
        rows, line = csv.reader(rest, delimiter=delimiter, skipinitialspace=spaced), start + 1
        try:
            cells = next(rows)
            if any(_names(cells)) and _names(cells) != header:
                yield _entry(line, _csv_record(header, cells, fields, line))
            start += rows.line_num
        except (ValueError, csv.Error) as error:
            yield Entry(
                line, {}, f"line {line}: {error}" if isinstance(error, csv.Error) else str(error)
            )
            start += 1  # A cut may have left a quote open, which swallowed the next lines.


def _csv_record(header: list[str], cells: list[str], fields: Collection[str], line: int) -> Fields:
    """The cells of other columns than `fields` stay text."""
    # A spreadsheet may drop empty cells at the end, but the version is never empty.
    last = "log_version" if "log_version" in header and "log_version" in fields else "psnr"
    if any(cell.strip() for cell in cells[len(header) :]) or len(cells) <= header.index(last):
        raise ValueError(f"line {line} has {len(cells)} cells, but the header has {len(header)}")
    record = {}
    for field, cell in zip(header, cells, strict=False):
        try:
            record[field] = from_cell(field, cell) if field in fields else cell.strip()
        except PastLimit as error:
            raise ValueError(f"line {line}: {error}") from None
        except (ValueError, OverflowError):
            raise ValueError(f"line {line}: cannot read {cell!r} as {field}") from None
    if not record.get("input"):
        raise ValueError(f"line {line} names no input")
    return record
