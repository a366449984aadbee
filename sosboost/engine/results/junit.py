"""A batch as a JUnit XML file, which CI servers show as one test for each image."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from sosboost.engine.results.records import Record
from sosboost.engine.text import printable

JUNIT_MARK = '<testsuites name="sosboost"'


def as_junit(title: str, records: Sequence[Record], unreached: Sequence[str]) -> bytes:
    """A failed file is an error, and a failed gate a failure. All text is made fit for XML."""
    root = Element("testsuites", name="sosboost")
    suite = SubElement(root, "testsuite", name=printable(title))
    for record in records:
        _add_case(suite, record)
    for label in unreached:
        case = SubElement(suite, "testcase", classname="sosboost", name=printable(label), time="0")
        SubElement(case, "skipped", message="the run stopped before it")
    totals = {
        "tests": str(len(suite)),
        "failures": str(len(suite.findall("*/failure"))),
        "errors": str(len(suite.findall("*/error"))),
        "time": f"{sum(map(_seconds, records)):.3f}",
    }
    root.attrib |= totals
    suite.attrib |= totals | {"skipped": str(len(suite.findall("*/skipped")))}
    indent(root)
    return tostring(root, "utf-8", xml_declaration=True) + b"\n"


def _add_case(suite: Element, record: Record) -> None:
    name, time = printable(record.input), f"{_seconds(record):.3f}"
    case = SubElement(suite, "testcase", classname="sosboost", name=name, time=time)
    if record.status == "failed":
        _add_problem(case, "error", record.error)
    elif record.gate and record.gate["verdict"] == "fail":
        _add_problem(case, "failure", record.gate["why"])
    elif record.status == "skipped" and not record.gate:
        SubElement(case, "skipped")
    if lines := [*_figures(record), *record.warnings]:
        SubElement(case, "system-out").text = "\n".join(map(printable, lines))


def _add_problem(case: Element, tag: str, cause: str | None) -> None:
    """Some servers show the attribute, and others the text."""
    message = printable(cause or "")
    SubElement(case, tag, message=message).text = message


def _figures(record: Record) -> list[str]:
    if record.psnr is None:
        return []
    words = f"PSNR {record.psnr:.3f} dB"
    if record.gate and record.gate["change"] is not None:
        words += ", baseline {baseline:.3f} dB, change {change:+.3f} dB".format_map(record.gate)
    return [words]


def _seconds(record: Record) -> float:
    """A skipped image's are those of the run that made it."""
    return (record.seconds or 0) if record.status == "ok" else 0
