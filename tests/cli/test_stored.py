"""What users stored with a release still opens whole. The files in tests/stored never change."""

import csv
import json
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data

from sosboost.compute.cpu import FEATURES
from sosboost.denoisers.epll.prior import load_prior
from sosboost.engine.results.log import read_log
from sosboost.engine.results.records import FIELDS
from sosboost.engine.results.resume import read_earlier

STORED = Path(__file__).parents[1] / "stored"
BOOSTING = ("denoiser", "rho", "tau", "sigma_scale", "steps")
LAST_FIELD = {1: "noise", 2: "neighbours", 3: "settings", 4: "combination"}
LOGS = [f"log-v{version}.{kind}" for version in LAST_FIELD for kind in ("jsonl", "csv")]


@pytest.mark.parametrize(
    ("name", "sigma", "flags", "expected"),
    [
        ("tuned-v1.toml", 50, "-p window=11", ("nlm", 1.6, 0.61, 1.17, 2)),
        ("tuned-rows-v1.toml", 25, "--preset fast", ("nlm", 1.14, 0.68, 1.14, 2)),
        ("tuned-rows-v1.toml", 60, "--preset fast", ("nlm", 1.88, 0.64, 1.14, 2)),
    ],
)
def test_a_tuned_config_runs_as_its_flags_do(name, sigma, flags, expected, image, records):
    command = f"boost {image('a.png', noise=20)} --add-noise {sigma}"
    [stored] = records(f"{command} --config '{STORED / name}'")
    assert tuple(stored[field] for field in BOOSTING) == expected
    spelled = "-d {} --rho {} --tau {} --sigma-scale {} --steps {}".format(*expected)
    assert records(f"{command} {spelled} {flags}")[0]["psnr"] == stored["psnr"]


def test_a_config_of_version_2_runs_the_scheme_of_its_row(image, records):
    command = f"boost {image('a.png', noise=20)} --add-noise 50"
    [stored] = records(f"{command} --config '{STORED / 'tuned-rows-v2.toml'}'")
    [spelled] = records(f"{command} -d nlm --preset fast --scheme learned")
    assert (stored["scheme"], stored["psnr"]) == ("learned", spelled["psnr"])


def test_a_config_that_lists_values_compares_every_combination(image, records):
    found = records(f"compare {image('a.png')} --config '{STORED / 'compare-v1.toml'}'")
    denoisers = ["wavelet", "py:fake_denoisers:flatten"]
    grid = product([15, 25.5], denoisers, [None, "sos"], [0, 7])
    ran = [(each["sigma"], each["denoiser"], each["scheme"], each["seed"]) for each in found]
    assert ran == list(grid)
    assert {(each["status"], each["settings"]["preset"]) for each in found} == {("ok", "fast")}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("version = 3", "its version is 3, and this sosboost reads versions 1 to 2"),
        ("by_sigma = [{ sigma = 9, scheme = 'best' }]", "must be learned or auto, not 'best'"),
    ],
)
def test_a_config_of_a_later_release_is_refused(text, cause, image, refused):
    Path("later.toml").write_text(text)
    assert cause in refused(f"boost {image('a.png')} --add-noise 9 --config later.toml")


@pytest.mark.parametrize("name", LOGS)
def test_a_log_is_what_its_run_gives_today_and_still_gates(name, image, records, run):
    image("in/a.png")
    image("in/b é.png", width=30)
    command = f"denoise in -d fake:flatten --baseline '{STORED / name}'"
    for today, stored in zip(
        records(f"{command} --add-noise 25"), read_log(STORED / name), strict=True
    ):
        version = stored["log_version"] or 1
        assert f"-v{version}." in name
        fields = FIELDS[: FIELDS.index(LAST_FIELD[version]) + 1]
        differing = {"seconds", "version", "log_version", "input_sha256"}  # as PNG encoders do
        differing.add("networks")  # It changes with each retraining.
        if stored["input_sha256"] not in (None, today["input_sha256"]):
            assert "another file of this name" in today["warnings"].pop()
        for field in set(fields) - differing:
            assert today[field] == pytest.approx(stored[field], abs=1e-2), field
    assert "below the baseline's 58.759 dB" in run(f"{command} --add-noise 50", code=3).stderr


@pytest.mark.parametrize("name", ["log-v4.jsonl", "log-v4.csv", "log-v4-compare.csv"])
def test_a_log_of_version_4_opens_with_every_value(name):
    def value_of(cell):
        try:
            return json.loads(cell)
        except ValueError:
            return cell.removeprefix("'") or None

    lines = (STORED / name).read_text("utf-8").splitlines()
    if name.endswith(".csv"):
        rows = [{key: value_of(row[key]) for key in row} for row in csv.DictReader(lines)]
    else:
        rows = list(map(json.loads, lines))
    opened = read_earlier(STORED / name)
    assert (len(rows), opened.damaged_lines) == (2, [])
    for row, record in zip(rows, opened.records, strict=True):
        del row["log_version"]  # A record that is carried over gets today's.
        assert {key: record.as_fields()[key] for key in row} == row


@pytest.mark.parametrize("name", LOGS)
def test_a_rerun_replaces_the_log_of_any_release(name, image, run):
    shutil.copy(STORED / name, name)
    run(f"denoise {image('c.png')} -o out -d wavelet --sigma 0 --log {name}")
    assert [record["input"] for record in read_log(Path(name))] == ["c.png"]


def test_a_rerun_replaces_the_report_of_the_first_release(image, run):
    shutil.copy(STORED / "report-v1.html", "run.html")
    run(f"denoise {image('c.png')} -d wavelet --sigma 0 --report run.html")
    assert "c.png" in Path("run.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["resume-v2.jsonl", "resume-v3.jsonl"])
def test_a_log_still_shows_which_outputs_are_current(name, workspace, records):
    """Its run copied three images. Since then, b's input has changed, and c's output."""
    Path("in").mkdir(), Path("out").mkdir(), shutil.copy(STORED / name, name)
    for letter, levels in {"a": b"aa", "b": b"xb", "c": b"cx"}.items():
        for folder, level in zip(("in", "out"), levels, strict=True):
            Path(folder, f"{letter}.pgm").write_bytes(b"P5\n8 8\n255\n" + bytes([level]) * 64)
    a, b, c = records(f"denoise in -o out -d wavelet --sigma 0 --update --log {name}")
    assert (a["status"], b["status"], c["status"]) == ("skipped", "ok", "skipped")
    assert (a["warnings"], "has changed" in c["warnings"][0]) == ([], True)


def test_a_prior_loads_and_denoises(image, records):
    path = STORED / "prior-v1.npz"
    np.testing.assert_allclose(load_prior(path).weights, np.load(path)["weights"], rtol=1e-6)
    [record] = records(f"denoise {image('a.png')} --add-noise 25 -d epll -p 'prior={path}'")
    assert record["psnr"] > record["psnr_noisy"] + 8


def test_a_first_release_baseline_is_met_with_that_releases_defaults(image, records):
    command = f"boost {image('a.png')} --add-noise 25"
    [then], [now] = records(f"{command} --scheme sos"), records(command)
    assert (then["scheme"], now["scheme"]) == ("sos", "learned")
    first_release = {name: then[name] for name in FIELDS[: FIELDS.index("warnings")]}
    for baseline, expected in ((first_release | {"version": "0.1.0"}, then), (now, now)):
        Path("baseline.jsonl").write_text(json.dumps(baseline))
        [checked] = records(f"{command} --baseline baseline.jsonl")
        assert (checked["scheme"], checked["psnr"]) == (expected["scheme"], expected["psnr"])


@pytest.mark.parametrize(
    ("flags", "release", "higher", "plain_higher", "retrained"),
    [
        ("", {"version": "0.2.0", "networks": None}, 0.2, False, "the learned step may"),
        ("", {"version": "0.3.0", "networks": None}, 0.2, False, "the learned step may"),
        ("", {"networks": "other"}, 0.2, False, "the learned step may"),
        ("", {"version": "0.3.0"}, 0.2, False, None),
        ("", {"networks": None}, 0.1, True, None),
        ("--sigma auto", {"networks": None}, 0.1, True, "step and the noise estimate may"),
        ("--sigma auto -d nlm", {"networks": None}, 0.9, True, "the noise estimate may"),
        ("--sigma auto -d nlm", {"networks": None}, 1.1, True, None),
        ("--sigma auto -d nlm", {"version": "0.2.9"}, 0.1, True, "the noise estimate may"),
        ("--sigma auto -d nlm", {}, 0.1, True, None),
    ],
)
def test_a_baseline_survives_a_retraining_and_no_other_loss(
    image, records, flags, release, higher, plain_higher, retrained
):
    command = f"boost {image('a.png', noise=9)} --add-noise 25 {flags}"
    [now] = records(command)
    then = now | release | {"psnr": now["psnr"] + higher}
    if plain_higher:
        then["psnr_plain"] = then["psnr"]
    Path("baseline.jsonl").write_text(json.dumps(then))
    [checked] = records(f"{command} --baseline baseline.jsonl", 0 if retrained else 3)
    assert (retrained or "below the baseline's") in checked["gate"]["why"]


def test_a_photos_shortened_plain_pass_is_named_and_not_held_to_a_whole_one(records):
    clean = data.astronaut()[60:188, 160:288]
    grain = gaussian_filter(np.random.default_rng(0).normal(0, 30, clean.shape), (0.8, 0.8, 0))
    Image.fromarray(clean).save("clean.png")
    Image.fromarray((clean + grain).round().clip(0, 255).astype("u1")).save("a.png")
    command = "boost a.png --reference clean.png --preset fast"
    [now], [whole] = records(command), records(f"{command} -p wiener=true")
    assert now["plain_pass"] and whole["plain_pass"] is None
    then = whole | {"networks": None, "psnr": now["psnr"] + 0.2, "psnr_plain": now["psnr"]}
    Path("baseline.jsonl").write_text(json.dumps(then))
    [checked] = records(f"{command} --baseline baseline.jsonl")
    assert checked["gate"]["why"].startswith("the learned step may have changed")


@pytest.mark.skipif(not {"fma", "neon"} & FEATURES, reason="the baseline's CPU fused products")
def test_a_first_release_baseline_of_ksvd_is_met_to_the_last_digit(records):
    Image.fromarray(data.camera()[64:128, 192:256]).save("a.png")
    path = STORED / "log-v1-ksvd.jsonl"
    [checked] = records(f"boost a.png -d ksvd --add-noise 50 --baseline '{path}'")
    assert checked["psnr"] == pytest.approx(read_log(path)[0]["psnr"], abs=1e-3)
