import pytest

from sosboost.engine.results.records import Record
from sosboost.engine.results.summary import Table

ONE_STEP = {"sigma": 25.0, "steps": 1, "psnr_noisy": 20.0, "psnr_plain": 30.0, "psnr": 30.0}
BOOSTED = ONE_STEP | {"steps": 3, "psnr": 30.5, "ssim": 0.9}


@pytest.fixture
def table(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")

    def table(rows, encoding="utf-8"):
        lines = []
        made = Table(lines.append, list(rows), encoding)
        for name, fields in rows.items():
            made.add(Record.from_fields({"input": name, "status": "ok", "seconds": 1} | fields))
        made.finish()
        return lines

    return table


def test_long_names_lose_their_beginning_so_that_rows_fit(table):
    rows = {"deep/" * 20 + "a.png": BOOSTED, "b" * 30: BOOSTED | {"sigma": 1.234e-5}}
    lines = table(rows | {"c": {"status": "failed"}})
    assert [len(line) for line in lines] == [80] * 5
    assert lines[1].startswith("...") and lines[1].split()[0].endswith("/deep/a.png")


def test_wide_and_combining_characters_are_aligned(table):
    lines = table(dict.fromkeys(["写真.png", "cafe\u0301.png", "plai.png"], ONE_STEP))
    assert [line[: line.index("25")] for line in lines[1:4]] == [
        f"{name}       " for name in ("写真.png", "cafe\u0301.png", "plai.png")
    ]
    assert len({len(line) for line in table({"写真": ONE_STEP, "a": ONE_STEP}, "cp1252")}) == 1


def test_sigmas_of_different_depths_have_no_mean(table):
    raw, jpeg = {"sigma": 560, "data_range": 65535}, {"sigma": 5, "data_range": 255}
    assert table({"a": raw, "b": jpeg})[-1].split() == ["mean", "-", "1.00"]
    assert table({"a": jpeg, "b": jpeg | {"sigma": 7}})[-1].split() == ["mean", "6", "1.00"]


def test_a_gate_fits_the_screen_and_the_scheme_is_named(table):
    gate = {"verdict": "pass", "baseline": 30.25, "change": 0.25, "why": None}
    row = BOOSTED | {"gate": gate, "denoiser": "bm3d", "scheme": "learned"}
    headings, line, method = table({"a" * 30: row})
    assert (len(line), line.split()[-3:]) == (80, ["30.25", "+0.25", "pass"])
    assert headings.split()[-3:] == ["baseline", "change", "gate"]
    assert method == "denoiser bm3d, scheme learned"


def test_a_column_appears_only_once_it_says_something(table):
    lines = table({"a": {"status": "failed"}, "b": ONE_STEP, "c": BOOSTED})
    assert [" ".join(line.split()) for line in lines] == [
        "image sigma noisy dB PSNR dB seconds",
        "a - - - failed",
        "b 25 20.00 30.00 1.00",
        "image sigma steps noisy dB plain dB PSNR dB gain dB SSIM seconds",
        "c 25 3 20.00 30.00 30.50 +0.50 0.9000 1.00",
        "mean 25 2 20.00 30.00 30.25 +0.25 0.9000 1.00",
    ]
    skipped = table({name: {"status": "skipped"} for name in "ab"})
    assert [line.split() for line in skipped] == [
        ["image", "status"],
        ["a", "skipped"],
        ["b", "skipped"],
    ]
