"""A table of text, whatever it is about, and how a file spells it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from sosboost.engine.text import printable

MARKDOWN_MARK = "<!-- Written by sosboost, which may replace this file. -->"
_MARKUP = re.compile(r"[\\`*_\[\]<>&~$|#@!]")


class Cell(NamedTuple):
    text: str
    bold: bool = False
    is_name: bool = False
    """A name is set as code, in which no site finds an address or a mention."""


class Heading(NamedTuple):
    text: str
    is_figure: bool = False


class TextTable(NamedTuple):
    headings: Sequence[Heading]
    rows: Sequence[Sequence[Cell]]
    caption: str = ""


def as_markdown(table: TextTable) -> str:
    """As GitHub and GitLab read it."""
    lines = [MARKDOWN_MARK, ""]
    if table.caption:
        lines += [_escaped(table.caption), ""]
    lines.append(_line([_escaped(heading.text) for heading in table.headings]))
    lines.append(_line(["--:" if heading.is_figure else "---" for heading in table.headings]))
    lines += [_line(list(map(_spelled, row))) for row in table.rows]
    return "\n".join(lines) + "\n"


def _line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _spelled(cell: Cell) -> str:
    text = _as_code(cell.text) if cell.is_name else _escaped(cell.text)
    return f"**{text}**" if cell.bold and text else text


def _escaped(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", printable(text))


def _as_code(text: str) -> str:
    """The fence is longer than any run of backticks within. A reader strips the two spaces."""
    text = printable(text).replace("|", "\\|")
    longest = max(map(len, re.findall("`+", text)), default=0)
    fence, space = "`" * (longest + 1), " " if longest else ""
    return f"{fence}{space}{text}{space}{fence}"
