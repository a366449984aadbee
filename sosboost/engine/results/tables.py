"""A table of text, whatever it is about, and how a file spells it."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from sosboost.engine.text import in_ascii, printable, width_of

MARKDOWN_MARK = "<!-- Written by sosboost, which may replace this file. -->"
LATEX_MARK = "% Written by sosboost, which may replace this file."
_MARKUP = re.compile(r"[\\`*_\[\]<>&~$|#@!]")
_LATEX_SIGNS = {"±": r"$\pm$", "%": r"\%", "&": r"\&", "#": r"\#"}
# TeX acts on these, or prints another sign, or joins them to a neighbour. Babel adds the last few.
_LATEX_SPECIAL = re.compile(r"""[\\{}$^_~<>|\[\]*`'"!?;]|(?<=-)-|(?<=,),""")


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
    group_starts: Collection[int] = ()
    """The rows that begin a group, which is set apart where the format can do that."""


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


def as_latex(table: TextTable) -> str:
    r"""A `tabular` for `\input`, which needs no package. The caption is only a comment."""
    lines = [LATEX_MARK]
    if table.caption:
        lines.append(f"% {in_ascii(table.caption.replace('±', '+-'))}")
    alignment = "".join("r" if heading.is_figure else "l" for heading in table.headings)
    lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\hline"]
    lines += [_latex_row([Cell(heading.text) for heading in table.headings]), r"\hline"]
    for number, row in enumerate(table.rows):
        if number and number in table.group_starts:
            lines.append(r"\hline")
        lines.append(_latex_row(row))
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def _latex_row(cells: Sequence[Cell]) -> str:
    return " & ".join(map(_in_latex, cells)) + r" \\"


def _in_latex(cell: Cell) -> str:
    """Only the typewriter font has every sign of ASCII in its place, in any font encoding."""
    symbol = r"\symbol{%d}{}" if cell.is_name else r"\texttt{\symbol{%d}}"

    def spelled(part: str) -> str:
        return _LATEX_SPECIAL.sub(lambda sign: symbol % ord(sign[0]), in_ascii(part))

    parts = re.split(f"([{''.join(_LATEX_SIGNS)}])", cell.text)
    text = "".join(_LATEX_SIGNS.get(part) or spelled(part) for part in parts)
    if cell.is_name:
        text = rf"\texttt{{{text}}}"
    return rf"\textbf{{{text}}}" if cell.bold else text


def as_plain_text(table: TextTable, encoding: str) -> str:
    """For a terminal or a pipe, where a star stands for bold."""

    def spelled(text: str) -> str:
        if not "±".encode(encoding, "ignore"):
            text = text.replace("±", "+-")
        return printable(text).encode(encoding, "backslashreplace").decode(encoding)

    rows = [[Cell(heading.text) for heading in table.headings], *table.rows]
    columns = []
    for heading, cells in zip(table.headings, zip(*rows, strict=True), strict=True):
        texts = [spelled(cell.text) + ("*" if cell.bold else " ") for cell in cells]
        width = max(map(width_of, texts))
        gaps = [" " * (width - width_of(text)) for text in texts]
        pairs = zip(gaps, texts, strict=True)
        columns.append([gap + text if heading.is_figure else text + gap for gap, text in pairs])
    lines = [" ".join(row).rstrip() for row in zip(*columns, strict=True)]
    has_stars = any(cell.bold for row in table.rows for cell in row)
    caption = f"{table.caption} * is the best." if has_stars else table.caption
    return "\n".join([*lines, spelled(caption)])
