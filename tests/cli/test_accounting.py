"""Every file is accounted for, and so is every setting."""

import csv
import json
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from sosboost.boosting.method import Boosting, Method
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import ImageOptions
from sosboost.engine.planning.sequences import Frame, gaps_in
from sosboost.engine.results import console
from sosboost.engine.results.settings import settings_of

COPY = "denoise in -o out -d wavelet --sigma 0"


@pytest.fixture
def unreadable(image, monkeypatch):
    """Two PNGs, and two FITS files whose extra is not installed."""
    monkeypatch.setitem(sys.modules, "astropy", None)
    image("in/a.png"), image("in/z.png")
    for name in "bc":
        Path(f"in/{name}.fits").write_bytes(b"SIMPLE  =                    T")


def test_images_that_are_left_out_are_named_logged_and_counted(unreadable, run, logged):
    first, last = run(f"{COPY} --log run.jsonl --report run.html").stderr.splitlines()
    assert first.startswith("skipped in/b.fits and in/c.fits: FITS needs the 'astronomy' extra")
    assert last == "4 images: 2 done, 2 skipped, 0 failed"
    *_, b, c = logged("run.jsonl")
    assert [(r["input"], r["status"], r["output"]) for r in (b, c)] == [
        ("in/b.fits", "skipped", None),
        ("in/c.fits", "skipped", None),
    ]
    assert "'astronomy' extra" in b["warnings"][0]
    assert "4 images: 2 ok, 2 skipped." in Path("run.html").read_text("utf-8")
    assert "in/c.fits -> (no output) (skipped: FITS needs" in run(f"{COPY} --dry-run").stdout
    Path("in/c.fits").unlink()
    run(f"{COPY} --log run.jsonl --update")
    assert [record["input"][3] for record in logged("run.jsonl")] == list("azb")


@pytest.mark.parametrize("log", ["run.jsonl", "run.csv"])
def test_an_image_that_is_left_out_trips_no_gate(unreadable, run, log):
    line = "denoise in -d wavelet --add-noise 5 --min-psnr 20"
    run(f"{line} --log {log}")
    assert "baseline" not in run(f"{line} --baseline {log}").stderr


@pytest.fixture
def trailing(image):
    for name in "abcdefgh":
        with image(f"in/{name}.png").open("ab") as file:
            file.write(b"extra")


def test_each_note_names_its_files(trailing, run):
    Path("in/notes.txt").touch(), Path("in/sub").mkdir()
    assert run(COPY).stderr.splitlines()[:-1] == [
        "skipped 1 other file (hidden, or not an image): in/notes.txt",
        "skipped 1 subfolder: in/sub; -r enters subfolders",
        "in/a.png, in/b.png, in/c.png, in/d.png, in/e.png and 3 more: "
        "not kept: 5 bytes after the image",
    ]


def test_a_long_batch_shows_a_note_early_and_its_other_files_last(trailing, run, monkeypatch):
    monkeypatch.setattr(console, "_HELD_SECONDS", 0)
    early, late, _ = run(COPY).stderr.splitlines()
    assert early.startswith("in/a.png: not kept")
    assert late.startswith("in/b.png, in/c.png, in/d.png, in/e.png, in/f.png and 2 more: not kept")


def test_a_sequence_names_its_gaps_and_its_strays(image, run, logged):
    for name in ("t001", "t002", "t003", "t004", "t009", "t010", "t011", "x", "y"):
        image(f"in/{name}.png")
    for flags in ("--dry-run", "--log run.jsonl"):
        gap, strays, *_ = run(f"{COPY} --sequence {flags}").stderr.splitlines()
        assert gap.startswith("in/t009.png: frames 5 to 8 are missing before it")
        assert strays.startswith("in/x.png and in/y.png: denoised alone")
    assert [r["warnings"] for r in logged("run.jsonl")[3:6]] == [[], [gap[13:]], []]


@pytest.mark.parametrize(
    ("numbers", "gaps"),
    [
        ([0, 5, 10], []),
        ([1000, 1033, 1067, 1100], []),
        ([1, 1, 2], []),
        ([1, 3, 4], [(1, "frame 2 is missing before it")]),
        ([-2.5, 0, 7.5], [(2, "2 frames are missing before it")]),
    ],
)
def test_a_gap_is_measured_in_the_smallest_step(numbers, gaps):
    assert list(gaps_in([Frame(number, at) for at, number in enumerate(numbers)])) == gaps


def test_the_log_spells_out_the_settings(image, run):
    image("in/a.png", noise=9, width=32, height=32)
    run(
        "denoise in -o out --log run.csv -d wavelet -p levels=2 --preset fast --remove-stripes "
        "--format jpeg --quality 83 --keep-grain 0.3 --noise-from 0,0,32,16 --neighbours 0"
    )
    with Path("run.csv").open(newline="") as file:
        [row] = csv.DictReader(file)
    assert json.loads(row["settings"]) == {
        **{"denoiser": "wavelet", "params": {"levels": 2}, "preset": "fast", "seed": 0},
        **{"remove_stripes": True, "format": "jpeg", "quality": 83, "keep_grain": 0.3},
        **{"noise_from": [0, 0, 32, 16], "neighbours": 0},
    }


def test_the_settings_name_a_profile_a_share_and_a_sequence(image, run, records):
    image("in/1.png", noise=9, width=32, height=32), image("in/2.png", width=32, height=32)
    run("estimate in/1.png -o n.json")
    for record in records("denoise in -d wavelet --noise n.json --add-noise 2.5% --sequence"):
        given = [record["settings"][name] for name in ("noise", "add_noise", "sequence")]
        assert given == ["n.json", "2.5%", True]


def test_a_new_option_reaches_the_settings_by_itself():
    @dataclass(frozen=True)
    class Later(Method):
        sharpen: float | None = None

    method = Later(sharpen=0.5, by_sigma={10.0: Boosting(rho=0.4)}, boosting=Boosting(tau="star"))
    settings = settings_of(ImageOptions(method), Job("a.png", "a.png", b""))
    assert (settings["sharpen"], settings["tau"]) == (0.5, "star")
    assert settings["by_sigma"] == [{"sigma": 10.0, "rho": 0.4}]
