"""Collect a batch's rows and cards on disk, and write the page around them."""

import hashlib
import shutil
from base64 import b64encode
from collections import Counter
from collections.abc import Mapping
from importlib.resources import files
from string import Template
from tempfile import TemporaryFile
from typing import Any, BinaryIO

from sosboost import __version__
from sosboost.engine.results.columns import Totals
from sosboost.engine.results.report import markup
from sosboost.engine.results.report.crop import Preview
from sosboost.engine.text import counted

PICTURE_BYTES = 100_000_000
"""Once the cards take this much, later images get a row and a curve only."""


class Report:
    """The page for a batch of `expected` files. Memory does not grow as they are added."""

    def __init__(self, title: str, expected: int, command: str = "") -> None:
        self._title, self._command = title, command
        self._expected = expected
        self._rows = TemporaryFile()  # noqa: SIM115
        self._cards = TemporaryFile()  # noqa: SIM115
        self._statuses: Counter[str] = Counter()
        self._verdicts: Counter[str] = Counter()
        self._totals = Totals()
        self._warned = 0
        self._without_pictures = 0

    def add(self, record: Mapping[str, Any], preview: Preview | None) -> None:
        """Add one log record, whatever its status."""
        if preview and self._cards.tell() > PICTURE_BYTES:
            preview = None
            self._without_pictures += 1
        number = self._statuses.total()
        card = markup.card(number, record, preview)
        self._cards.write(_encoded(card))
        self._rows.write(_encoded(markup.row(number, record, linked=bool(card))))
        self._statuses[str(record.get("status"))] += 1
        if verdict := markup.verdict_of(record):
            self._verdicts[verdict] += 1
        self._warned += bool(record.get("warnings"))
        self._totals.add(markup.figures(record))

    def write(self, target: BinaryIO) -> None:
        """Write the page with all that has been added so far."""
        script = _asset("report.js")
        fields = {
            "title": markup.text(self._title),
            "command": markup.text(self._command),
            "version": __version__,
            "summary": self._summary(),
            "style": _asset("report.css") + markup.show_only(self._totals.telling()),
            "script": script,
            "script_hash": b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            "headings": markup.headings(),
            "legend": markup.legend(self._totals.telling()),
            "means": markup.means_row(self._totals.means()),
        }
        parts = _asset("report.html").split("<!-- spooled -->")
        for part, spool in zip(parts, (self._rows, self._cards, None), strict=True):
            target.write(_encoded(Template(part).substitute(fields)))
            if spool:
                spool.seek(0)
                shutil.copyfileobj(spool, target)

    def close(self) -> None:
        self._rows.close()
        self._cards.close()

    def _summary(self) -> str:
        count = self._statuses.total()
        statuses = ", ".join(f"{n} {status}" for status, n in self._statuses.most_common())
        sentences = [f"{counted(count, 'image')}: {statuses}." if count else "0 images."]
        if gated := self._verdicts.total():
            outcome = "fail" if self._verdicts["fail"] else "pass"
            sentences.append(f"The gate {outcome}ed for {self._verdicts[outcome]} of {gated}.")
        means = self._totals.means()
        if {"psnr_noisy", "psnr"} <= means.keys():
            before, after = means["psnr_noisy"], means["psnr"]
            sentences.append(
                f"The mean PSNR went from {before:.2f} to {after:.2f} dB ({after - before:+.2f})."
            )
        if self._warned:
            sentences.append(f"{self._warned} with warnings.")
        if count < self._expected:
            sentences.append(f"The run stopped after {count} of {self._expected}.")
        if self._without_pictures:
            sentences.append(
                f"To keep this page usable, the last {self._without_pictures} have no pictures."
            )
        return markup.text(" ".join(sentences))


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _encoded(html: str) -> bytes:
    return html.encode(errors="backslashreplace")  # a file name need not be valid Unicode
