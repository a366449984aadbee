import csv
import json

import pytest

from sosboost.engine.results.log import read_log
from sosboost.engine.results.log_writer import LogWriter
from sosboost.engine.results.records import FIELDS, Record
from sosboost.engine.results.resume import read_earlier
from sosboost.errors import UsageError

FORMULAS = ["=A1.png", "+1.png", "-2.png", "@x.png", "\t1.png", " =1.png", "'=1.png"]


def write(path, names):
    figures = {"psnr": -3.25, "steps": 2, "psnr_steps": [1.5, -3.25], "noise": {"sigma": 2.0}}
    figures |= {"warnings": ['=one, "two"', "é"], "input_sha256": "12e3"}
    records = [dict.fromkeys(FIELDS) | figures | {"input": name} for name in names]
    log = LogWriter(path, [(name, None) for name in names], pytest.fail)
    log.open(list)
    for position, record in reversed(list(enumerate(records))):
        log.add(position, Record.from_fields(record))
    log.close()
    return records


@pytest.mark.parametrize("name", ["log.csv", "LOG.CSV", "log.jsonl"])
def test_records_come_back_as_they_were_written(tmp_path, name):
    odd = ["'plain.png", " a.png", 'a,"b";\nc.png', "図\u2028.png", "a\rb.png", "a\r\nb.png"]
    records = write(tmp_path / name, [*FORMULAS, *odd])
    assert read_log(tmp_path / name) == records


def test_no_name_in_a_csv_is_a_formula_and_numbers_stay_numbers(tmp_path):
    write(tmp_path / "log.csv", FORMULAS)
    with (tmp_path / "log.csv").open(newline="") as file:
        cells = [(row["input"], row["psnr"]) for row in csv.DictReader(file)]
    assert cells == [(f"'{name}", "-3.25") for name in FORMULAS]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "input;psnr;version\r\né.png;29,5;01.01.2000\r\n",
        'input,psnr\né.png,"29,5"',
        'psnr, input\n"29,5", é.png',
        "input\tpsnr\ré.png\t2,95E+01\r",
        "sep=;\nMy run;;\n\nPSNR ; Input;\n 29.5 ;é.png;\n;;\n",
        '{"input": "é.png", "psnr": 29.5}\r\n\r\n',
        json.dumps([{"input": "é.png", "psnr": 29.5}], indent=2),
    ],
)
def test_a_log_reads_the_same_after_another_program_saved_it(tmp_path, text, encoding):
    (tmp_path / "log").write_bytes(text.encode(encoding))
    assert read_log(tmp_path / "log", ("input", "psnr")) == [{"input": "é.png", "psnr": 29.5}]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("input,psnr\na.png,29,5", "line 2 has 3 cells"),
        ("input,psnr\na.png,29\nb.png", "line 3 has 1 cells"),
        ("input;psnr\na.png;29.123.456", "line 2: cannot read '29.123.456' as psnr"),
        ("input,psnr\n,29", "line 2 names no input"),
        ("name,score\na.png,29", "no header"),
        ('{"input": "a.png"}\n{"input": "b', "line 2 is not valid JSON"),
        ('{"input": "a.png"}\n{"psnr": 3}', "line 2 is not a log record"),
        pytest.param('{"input": "a", "noise": ' + "[" * 5000, "nested more than 50", id="deep"),
        pytest.param('{"input": "a", "x": ' + "[" * 60 + "]" * 60 + "}", "nested", id="60 deep"),
        pytest.param('{"input": "a", "seed": ' + "9" * 5000 + "}", "300 digits", id="long"),
        pytest.param("input,psnr,noise\na,1," + "[" * 5000, "line 2: values are", id="deep cell"),
        pytest.param("input,psnr,seed\na,1," + "9" * 400, "300 digits", id="long cell"),
        ('{"input": "a.png", "output": "\\u0000"}', "line 1: a path holds a NUL"),
        ("input,psnr\na\0.png,29", "NUL"),
    ],
)
def test_a_damaged_log_is_refused_with_its_line(tmp_path, text, cause):
    (tmp_path / "log").write_text(text)
    with pytest.raises(UsageError, match=cause):
        read_log(tmp_path / "log")


def test_a_csv_keeps_every_digit_of_a_seed(tmp_path):
    (tmp_path / "log").write_text(f"input,psnr,seed\na,1,{2**64 + 1}")
    assert read_log(tmp_path / "log")[0]["seed"] == 2**64 + 1


def test_damage_is_not_read_past_and_a_long_record_is_read_whole(tmp_path, monkeypatch):
    """An error's cost follows the text that the decoder is given."""
    long = json.dumps({"input": "long.png", "warnings": ["x" * 20_000]})
    (tmp_path / "log").write_text('{"input": "torn.png", "out\n' * 2000 + long)
    sizes, decode = [], json.JSONDecoder.raw_decode
    monkeypatch.setattr(
        json.JSONDecoder,
        "raw_decode",
        lambda self, text: sizes.append(len(text)) or decode(self, text),
    )
    [record], damaged = read_earlier(tmp_path / "log")
    assert (record.warnings, damaged) == (["x" * 20_000], list(range(1, 2001)))
    assert max(sizes[:2000]) == 4096


@pytest.mark.parametrize(("version", "kept_as"), [(2, "edited"), (3, "edited"), (4, None)])
def test_only_an_old_log_is_understood_by_its_words(tmp_path, version, kept_as):
    warning = "kept a, as it has changed since it was logged; delete or move it to have it redone"
    logged = {"input": "a", "warnings": ["other", warning], "log_version": version}
    (tmp_path / "log").write_text(json.dumps(logged))
    [record] = read_earlier(tmp_path / "log").records
    assert (record.kept_as, record.run_warnings) == (kept_as, kept_as and [warning])
