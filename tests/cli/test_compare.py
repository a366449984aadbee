import csv
import os
import re
import signal
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

from sosboost.engine.tasks.denoising import Denoising

GRID = "compare in -d wavelet --scheme none --scheme sos --steps 2 --add-noise 20"
PLAIN = "compare in -d wavelet --scheme none --add-noise 20"


@pytest.fixture
def pictures(workspace, camera):
    Path("in").mkdir()
    Image.fromarray(camera[:32, :40].astype(np.uint8)).save("in/a.png")
    Image.fromarray(camera[60:92, 60:73].astype(np.uint8)).save("in/b.png")  # The fakes fail on it.


@pytest.fixture
def ran(monkeypatch):
    """The combinations that have been denoised, one for each image."""
    names, denoise = [], Denoising.__call__

    def noting(self, job, *others):
        if job.combination:
            names.append(job.combination)
        return denoise(self, job, *others)

    monkeypatch.setattr(Denoising, "__call__", noting)
    return names


def rows_of(markdown):
    lines = [line for line in Path(markdown).read_text("utf-8").splitlines() if line[:1] == "|"]
    return [line[2:-2].split(" | ") for line in lines[2:]]


def untimed(records):
    return [record | {"seconds": None, "combination": None} for record in records]


def test_a_cell_has_the_record_of_denoise_or_boost(pictures, records):
    grid = records(f"{GRID} --add-noise 5% --seed 0 --seed 7 --seed 7")
    assert len(grid) == 2 * 2 * 2 * 2
    assert grid[-1]["combination"] == "-d wavelet --scheme sos --add-noise 5% --seed 7"
    assert untimed(grid[:2]) == untimed(records("denoise in -d wavelet --add-noise 20"))
    assert untimed(grid[-2:]) == untimed(records(f"boost in --steps 2 {grid[-1]['combination']}"))


def test_the_table_has_the_means_of_the_log_and_the_spread_over_seeds(pictures, run):
    shown = run(f"{GRID} --rho 3 --add-noise 5 --seed 0 --seed 1 --log r.csv --table t.md").stdout
    psnrs = [float(row["psnr"]) for row in csv.DictReader(Path("r.csv").read_text().splitlines())]
    by_seed = np.reshape(psnrs, (4, 2, 2)).mean(axis=2)
    expected = [f"{fmean(means):.2f} ± {stdev(means):.2f}" for means in by_seed]
    for first in (0, 2):
        best = first + by_seed[first : first + 2].mean(axis=1).argmax()
        assert f"{expected[best]}*" in shown
        expected[best] = f"**{expected[best]}**"
    rows = rows_of("t.md")
    assert [row[3] for row in rows] == expected
    names = [[level, "`wavelet`", scheme] for level in ("20", "5") for scheme in ("none", "sos")]
    assert [row[:3] for row in rows] == names


def test_update_runs_only_what_is_missing_and_writes_everything(pictures, run, ran):
    line = f"{GRID} --log r.csv --update --table t.tex --sheet s.png"
    run(line), ran.clear()
    assert "8 runs: 4 done, 4 skipped" in run(f"{line} -d tv").stderr
    assert [name.split()[1] for name in ran] == ["tv"] * 4
    table, sheet = Path("t.tex").read_text(), np.array(Image.open("s.png"))
    assert table.count("wavelet") == table.count("{tv}") == 2
    run(line)  # A smaller grid leaves the others in the log, but the sheet loses their crops.
    assert "repeating 2 runs" in run(f"{line} -d tv").stderr
    table, _ = Path("t.tex").read_text(), ran.clear()
    run(f"{line} -d tv")
    assert (ran, Path("t.tex").read_text()) == ([], table)
    run(f"{GRID} -d tv --sheet fresh.png")
    assert np.array_equal(sheet, Image.open("fresh.png"))
    assert len(Path("r.csv").read_text().splitlines()) == 1 + 8


def test_update_redoes_a_cell_whose_input_reference_options_or_release_changed(image, records):
    def statuses(options=""):
        line = "compare in --reference clean -d wavelet --scheme none --log r.jsonl --update"
        return [record["status"] for record in records(f"{line} --sigma 5 {options}")]

    for name in "abc":
        image(f"in/{name}.png", noise=5), image(f"clean/{name}.png")
    assert statuses() == ["ok"] * 3
    image("in/a.png", noise=6), image("clean/b.png", level=101)
    assert statuses() == ["ok", "ok", "skipped"]
    log = Path("r.jsonl")
    log.write_text(re.sub(r'"version": "[^"]*"', '"version": "0.0"', log.read_text(), count=1))
    assert statuses() == ["ok", "skipped", "skipped"]
    assert statuses("--sigma 6") == ["ok"] * 3


def test_a_failing_denoiser_spoils_only_its_own_cells(pictures, run, logged):
    line = f"{PLAIN} -d py:absent:f -d fake:crash --seed 0 --seed 1 --log r.jsonl --sheet s.png"
    errors = re.findall("Error: .*", run(f"{line} --table t.md", code=1).stderr)
    assert len(errors) == 2 and "absent" in errors[0] and "b.png" in errors[1]
    good, absent, crashing = (row[3:] for row in rows_of("t.md"))
    assert re.fullmatch(r"\d\d\.\d\d ± 0\.\d\d", good[0])
    assert (absent, crashing) == (["failed", "-", "-"], ["2 of 4 failed", "-", "-"])
    statuses = [record["status"] for record in logged("r.jsonl")]
    assert statuses == ["ok"] * 4 + ["failed"] * 4 + ["ok", "failed"] * 2


@pytest.mark.skipif(os.name == "nt", reason="raises SIGINT")
def test_an_interrupted_grid_carries_on(pictures, run, ran, monkeypatch, request):
    from sosboost.engine.commands.compare.recorder import GridRecorder

    line = f"{GRID} -j 1 --log r.csv --table t.md --update"
    with monkeypatch.context() as patch:
        patch.setattr(GridRecorder, "show", lambda *_: signal.raise_signal(signal.SIGINT))
        # A shell's background job starts with this signal ignored.
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
        assert "keeps the 1 finished run; run the command with" in run(line, code=130).stderr
    assert not Path("t.md").exists()
    assert "3 done, 1 skipped" in run(line).stderr


def test_what_a_denoiser_loads_once_is_not_in_its_time(pictures, records, monkeypatch):
    from sosboost.denoisers.outside.packages import Wavelet

    clock, denoise = [0], Wavelet.__call__

    def loading_at_first(*arguments):
        clock[0] = 60
        return denoise(*arguments)

    monkeypatch.setattr(Wavelet, "__call__", loading_at_first)
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    assert [record["seconds"] for record in records(f"{PLAIN} -j 1")] == [0, 0]
    assert clock == [60]


def test_seeds_share_a_trial_and_the_table_names_its_choice(pictures, run, monkeypatch):
    from sosboost.boosting import trial

    tried = []
    monkeypatch.setattr(trial, "_try_all", lambda *given: tried.append(given) or {"sos": 1.0})
    assert "auto (sos)" in run("compare in -d fake:flatten --add-noise 20 --seed 0 --seed 1").stdout
    assert len(tried) == 1


def panels_of(sheet, count, width, height):
    """The pictures of the first row, at their own size."""
    pixels, zoom = np.array(Image.open(sheet)).astype(int), 384 // max(width, height)
    lefts = [400 * at + 192 - width * zoom // 2 for at in range(count)]
    return [pixels[: height * zoom : zoom, left : left + width * zoom : zoom] for left in lefts]


def test_the_sheet_shows_one_place_of_a_real_pair_of_two_depths(workspace, run):
    clean = np.full((160, 288, 3), (200, 120, 40), np.uint8)
    clean[16:144, 150:278] = data.astronaut()[40:168, 160:288]
    noisy = np.random.default_rng(0).normal(clean, 10).clip(0, 255).round().astype(np.uint8)
    Image.fromarray(clean).save("clean.png")
    tifffile.imwrite("noisy.tif", noisy.astype(np.uint16) * 257, photometric="rgb")
    options = "noisy.tif --reference clean.png -d wavelet --sigma 4%"
    run(f"compare {options} --scheme none --sheet s.png")
    run(f"denoise {options} -o result.tif")
    shown = panels_of("s.png", 3, 128, 128)
    places = np.argwhere((clean == shown[0][64, 64]).all(axis=2)) - 64
    windows = (np.s_[top : top + 128, left : left + 128] for top, left in places)
    [window] = [each for each in windows if np.array_equal(clean[each], shown[0])]
    assert window[1].start > 120
    assert np.array_equal(shown[1], noisy[window])
    assert np.abs(shown[2] - tifffile.imread("result.tif")[window] / 257).max() < 0.51


def test_the_plot_draws_the_mean_of_each_step(pictures, records, monkeypatch):
    figure, drawn = pytest.importorskip("matplotlib.figure").Figure, []
    save = figure.savefig
    monkeypatch.setattr(figure, "savefig", lambda *a, **k: (drawn.append(a[0]), save(*a, **k)))
    grid = records(f"{GRID} -d py:$_{{:^$ --plot p.pdf", code=1)
    steps = np.mean([record["psnr_steps"] for record in grid[2:4]], axis=0)
    plain, boosted = drawn[0].axes[0].lines
    assert plain.get_ydata() == pytest.approx([steps[0]] * 2)
    assert boosted.get_ydata() == pytest.approx(steps)
    assert drawn[0].legends[0].texts[-1].get_text() == "py:$_{:^$ + sos: no mean"
    assert Path("p.pdf").read_bytes().startswith(b"%PDF")
    records(f"{PLAIN} --plot p.pdf")  # It knows its own file.


def test_a_config_lists_the_grid_and_flags_replace_a_list(pictures, records, refused):
    Path("c.toml").write_text(
        'denoiser = ["TV", "wavelet"]\nscheme = "none"\nadd-noise = [5, "4%"]'
    )
    grid = records("compare in/a.png --config c.toml --add-noise 9")
    assert [(each["denoiser"], each["sigma"]) for each in grid] == [("tv", 9), ("wavelet", 9)]
    assert "`sosboost compare`" in refused("boost in --config c.toml")
    Path("c.toml").write_text("seed = []")
    assert "seed is an empty list" in refused(f"{PLAIN} --config c.toml")


def test_a_config_of_boost_gives_its_figures_and_tunes_only_its_own_denoiser(
    pictures, run, records
):
    Path("c.toml").write_text(
        'denoiser = "nlm"\nkeep-grain = 0.2\nmin-psnr = 1\nparams = {window = 7}\n'
        "[[by_sigma]]\nsigma = 20\nrho = 0.7\nsteps = 2\nstrength = 0.9"
    )
    common = "in/a.png --config c.toml --add-noise 20"
    line = f"compare {common} -d nlm -d wavelet --scheme none --scheme sos"
    assert "compare ignores min_psnr" in run(line).stderr
    commands = ("denoise", "boost --scheme sos")
    alone = [records(f"{each} {common} -d {d}")[0] for d in ("nlm", "wavelet") for each in commands]
    assert untimed(records(line)) == [each | {"gate": None} for each in untimed(alone)]
    assert alone[1]["rho"] == 0.7 != alone[3]["rho"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "--add-noise or --reference"),
        ("--add-noise 5 --reference in", "excludes --reference"),
        ("--add-noise 5 --update", "needs --log"),
        ("--add-noise 5 --scheme none --scheme soss", "unknown scheme 'soss'"),
        ("--add-noise 5 -d nonesuch", "unknown denoiser"),
        ("--add-noise 5 --table t.txt", ".md or .tex"),
        ("--add-noise 5 --plot p.jpg", ".png, .svg or .pdf"),
        ("--add-noise 5 --sheet s.jpg", "must end in .png"),
        ("--add-noise 5 --sheet in/a.png", "is an input"),
        ("--add-noise 5 --sheet s.png --plot s.png", "both the plot and the sheet"),
        ("--add-noise 5 --sheet mine.png", "is no sheet of sosboost"),
        ("--add-noise 5 --plot mine.png", "is no plot of sosboost"),
        ("--add-noise 5 --table paper.tex", "is no table of sosboost"),
    ],
)
def test_wrong_usage_is_refused_before_any_work(pictures, image, refused, tree, flags, cause):
    image("mine.png"), Path("paper.tex").write_text(r"\documentclass{article}")
    before = tree(".")
    assert cause in refused(f"compare in {flags}")
    assert tree(".") == before
