"""What a gate tells a reviewer: on the console, in the log, as a table and for a CI server."""

import os
from pathlib import Path
from xml.etree import ElementTree

import pytest

MEASURE = "denoise in -d wavelet --sigma 0 --reference clean"
GATED = f"{MEASURE} --baseline old.jsonl"


@pytest.fixture(autouse=True)
def baseline(image, run):
    """a scores 48.13 dB and b 28.13 dB."""
    for name, level in (("a", 101), ("b", 110)):
        image(f"in/{name}.png", level=level), image(f"clean/{name}.png", level=100)
    run(f"{MEASURE} --log old.jsonl")


def cases(path):
    found = ElementTree.parse(path).iter("testcase")
    return {case.get("name"): [c.tag for c in case if c.tag != "system-out"] for case in found}


def test_a_pass_is_shown_too(run, logged):
    result = run(f"{GATED} --log run.jsonl --table t.md")
    assert result.stdout.splitlines()[1].split()[-3:] == ["48.13", "+0.00", "pass"]
    assert result.stderr == "2 images: 2 done, 0 skipped, 0 failed; the gate passed for 2 of 2\n"
    gate = {
        "verdict": "pass",
        "baseline": pytest.approx(48.131, abs=1e-3),
        "change": 0,
        "why": None,
    }
    assert logged("run.jsonl")[0]["gate"] == gate
    assert logged("old.jsonl")[0]["gate"] is None
    assert "| `in/b.png` | 28.13 | 28.13 | +0.00 | 0.9955 | pass |  |" in Path("t.md").read_text()


def test_a_failure_reaches_every_place(run, image, logged):
    image("clean/b.png", level=90), Path("in/a.png").unlink()
    result = run(f"{GATED} --log run.jsonl --table t.md --junit j.xml", code=3)
    assert result.stderr.endswith("the gate failed for 2 of 2\n")
    assert result.stdout.splitlines()[1].split()[-3:] == ["28.13", "-6.02", "fail"]
    b, a = logged("run.jsonl")
    assert (b["status"], b["gate"]["verdict"]) == ("ok", "fail")
    assert b["gate"]["change"] == pytest.approx(-6.02, abs=0.01)
    assert (a["status"], a["gate"]["why"]) == ("skipped", "in the baseline, but not in this run")
    assert "| 22.11 | 28.13 | -6.02 | 0.9802 | **fail** | PSNR 22.110" in Path("t.md").read_text()
    assert cases("j.xml") == {"in/b.png": ["failure"], "in/a.png": ["failure"]}
    assert ElementTree.parse("j.xml").find("testsuite").get("failures") == "2"


def test_a_failed_file_is_an_error_and_an_unreached_one_is_skipped(run):
    Path("in/a.png").write_text("damaged")
    run(f"{GATED} --fail-fast -j 1 --junit j.xml --table t.md", code=1)
    assert cases("j.xml") == {"in/a.png": ["error"], "in/b.png": ["skipped"]}
    assert "The run stopped with 1 image left." in Path("t.md").read_text()


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such names")
def test_a_name_stays_text(run, image):
    name = "<b>|`x`&\x01\n.png"
    Path("odd").mkdir(), Path("odd", name).write_text("damaged")
    run("denoise odd -o out -d wavelet --table t.md --junit j.xml", code=1)
    assert list(cases("j.xml")) == [r"odd/<b>|`x`&\x01\n.png"]
    row = Path("t.md").read_text().splitlines()[-1]
    assert row.startswith(r"| `` odd/<b>\|`x`&\x01\n.png `` | **failed** | odd/\<b\>\|\`x\`\&")


@pytest.mark.parametrize(("option", "name"), [("--table", "t.md"), ("--junit", "j.xml")])
def test_only_an_empty_file_or_our_own_is_replaced(run, refused, option, name):
    Path(name).write_text(mine := '<?xml version="1.0"?><testsuites name="pytest"/>')
    assert f"{option} would replace it" in refused(f"{GATED} {option} {name}")
    assert Path(name).read_text() == mine
    assert "name must end in" in refused(f"{GATED} {option} t.txt")
    Path(name).write_text("")
    run(f"{GATED} {option} {name}"), run(f"{GATED} {option} {name}")
    assert "in/a.png" in Path(name).read_text()


def test_what_differs_from_the_baseline_is_named(records, image):
    image("in/b.png", level=90)
    a, b = records(GATED.replace("-d wavelet", "--preset fast"))
    assert a["warnings"] == [
        "the baseline was made with other options: "
        "denoiser was wavelet, and is bm3d; preset was default, and is fast"
    ]
    assert "another file of this name" in b["warnings"][1]


def test_a_warning_of_one_gate_does_not_outlive_its_run(records):
    line = f"{MEASURE} -o out --update --log run.jsonl --preset fast"
    assert records(f"{line} --baseline old.jsonl")[0]["warnings"]
    [again, _] = records(line)
    assert (again["status"], again["warnings"], again["gate"]) == ("skipped", [], None)


def test_a_gate_runs_an_outside_denoiser_again(run, records):
    Path("mine.py").write_text("def f(image, sigma): return image * float(open('gain').read())")
    Path("gain").write_text("1")
    line = "denoise in/a.png -o out -d py:mine:f --add-noise 5 --update --log run.jsonl"
    run(f"{line} --min-psnr 30")
    Path("gain").write_text("0.75")
    assert records(line)[0]["status"] == "skipped"
    run(f"{line} --min-psnr 30", code=3)
