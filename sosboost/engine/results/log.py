"""How a log spells its records, and reading them back as a baseline or to resume."""

import csv
import io
import json
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sosboost.engine.results.records import FIELDS, Fields, Record, from_cell, to_cell, to_json
from sosboost.engine.text import read_text
from sosboost.errors import UsageError

LOG_SUFFIXES = (".jsonl", ".csv")
_JSON_RECORD = re.compile(r'\{\s*"input"\s*:')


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


def read_log(path: Path, fields: Collection[str] = FIELDS) -> list[Fields]:
    """The records of a sound log. Only `fields` must be readable."""
    records = []
    for entry in entries_in(read_text(path), fields):
        if entry.fault:
            raise UsageError(f"{path}: {entry.fault}")
        records.append({field: entry.fields.get(field) for field in fields})
    return records


def entries_in(text: str, fields: Collection[str] = FIELDS) -> Iterator[Entry]:
    """The content tells JSON from CSV. Reading goes on after a damaged line."""
    if text.lstrip().startswith(("{", "[")) or _JSON_RECORD.search(text):
        yield from _json_entries(text)
    elif text.strip():
        yield from _csv_entries(text.split("\n"), fields)


def _json_entries(text: str) -> Iterator[Entry]:
    """One record a line, or the same records as `jq` leaves them: indented, or in a list."""
    decoder, position, line = json.JSONDecoder(), 0, 1
    while position < len(text):
        end = position + 1
        try:
            if not text[position].isspace():
                value, end = decoder.raw_decode(text, position)
                for record in value if isinstance(value, list) else [value]:
                    if isinstance(record, dict) and isinstance(record.get("input"), str):
                        yield Entry(line, record)
                    else:
                        yield Entry(line, {}, f"line {line} is not a log record: it names no input")
        except json.JSONDecodeError as error:
            at = error.lineno if text[position] == "[" else line
            yield Entry(at, {}, f"line {at} is not valid JSON: {error.msg}")
            following = _JSON_RECORD.search(text, end)
            end = following.start() if following else len(text)
        line += text.count("\n", position, end)
        position = end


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
        rest = (lines[at] + "\n" for at in range(start, len(lines)))
        rows, line = csv.reader(rest, delimiter=delimiter, skipinitialspace=spaced), start + 1
        try:
            cells = next(rows)
            if any(_names(cells)) and _names(cells) != header:
                yield Entry(line, _csv_record(header, cells, fields, line))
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
        except (ValueError, OverflowError):
            raise ValueError(f"line {line}: cannot read {cell!r} as {field}") from None
    if not record.get("input"):
        raise ValueError(f"line {line} names no input")
    return record
