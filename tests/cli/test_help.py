import re
import subprocess
import sys
from pathlib import Path

import pytest
from click.shell_completion import ShellComplete

from sosboost import __version__
from sosboost.cli import main
from sosboost.engine.results.records import FIELDS

COMMANDS = main.list_commands(None)


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_every_help_has_an_example(run, command):
    assert re.search(rf"Examples?:\n\s+sosboost {command}", run(f"{command} --help").stdout)


def test_no_summary_is_cut_off_and_options_are_grouped(run):
    listing = " ".join(run("--help").stdout.split())
    for name in COMMANDS:
        summary = main.get_command(None, name).help.partition("\n\n")[0]
        assert f"{name} {' '.join(summary.split())}" in listing
    for name in ("boost", "denoise", "share-disagreement"):
        page = run(f"{name} --help").stdout
        assert "\nOptions:" not in page and "x>=" not in page
        assert re.search(r"\nFiles:.*--update.*\nNoise:.*--sigma.*\nRunning:.*--jobs", page, re.S)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("bost in -o out", "boost in -o out"),
        ("denoize in", "denoise in"),
        ("in/ -o clean/", "boost in/ -o clean/"),
        ("-o clean in/a.png", "boost -o clean in/a.png"),
        ("-j 2 denoise in -o out", "denoise -j 2 in -o out"),
        ("boost in/ clean/", "boost in/ -o clean/"),
        ("denoise in/a.png new.png -d nlm", "denoise in/a.png -o new.png -d nlm"),
    ],
)
def test_a_near_miss_suggests_the_command(folder, refused, typed, meant):
    assert refused(typed).endswith(f"did you mean: sosboost {meant}")


def test_no_suggestion_would_overwrite_an_image(folder, refused):
    assert "did you mean" not in refused("boost in/a.png in/b.png")
    assert "choose from boost, denoise" in refused("xyzzy")


def test_usual_spellings_work_in_flags_and_configs(folder, records, refused):
    line = "denoise in/c.png -o c.png --sigma 0"
    assert records(f"{line} -d K-SVD --max-pixels 2e10")[0]["denoiser"] == "ksvd"
    assert "limit of 300" in records(f"{line} --max-pixels 3e2", code=1)[0]["error"]
    assert "--max-pixels" in refused(f"{line} --max-pixels 2.5")
    Path("c.toml").write_text('denoiser = "TV"\nmax-pixels = 2e10\nparams = {nonesuch = 1}')
    assert "'nonesuch' for tv" in refused(f"{line} --config c.toml -d tv")


def test_a_missing_extra_names_a_command_that_needs_no_checkout(folder, refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    message = refused("denoise in -o out -d wavelet --scheduler 127.0.0.1:1")
    assert sys.executable in message and message.endswith(' -m pip install "sosboost[cluster]"')


def test_version(run):
    assert run("--version").stdout == f"sosboost {__version__}\n"


def test_help_and_usage_errors_import_nothing_heavy(folder):
    lines = ["--help", "--version", "boost in", "boost gone -o out", "boost in -o in"]
    lines += ["boost in --sigma -1", "estimate gone", *(f"{name} --help" for name in COMMANDS)]
    script = f"""
import contextlib, sys
from sosboost.cli import main
from sosboost.engine.results.records import FIELDS
for line in {lines}:
    with contextlib.suppress(SystemExit):
        main(line.split())
print("loaded:", sorted({{"numpy", "numba", "tqdm", "tomllib", "PIL"}} & set(sys.modules)))
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert output.stdout.endswith("loaded: []\n")


@pytest.mark.parametrize(
    ("words", "start", "expected"),
    [
        ([], "sh", ["share-disagreement"]),
        (["boost"], "--sch", ["--scheme", "--scheduler"]),
        (["boost", "-d"], "bm", ["bm3d", "bm3d-ref"]),
        (["boost", "--scheme"], "tw", ["twicing"]),
        (["denoise", "--format"], "t", ["tiff", "tga"]),
    ],
)
def test_shell_completion(words, start, expected):
    completer = ShellComplete(main, {}, "sosboost", "_SOSBOOST_COMPLETE")
    assert [item.value for item in completer.get_completions(words, start)] == expected


def test_the_manual_lists_every_option():
    manual = (Path(__file__).parents[2] / "docs/cli.md").read_text("utf-8")
    names = [name for option in main.get_command(None, "boost").params for name in option.opts]
    assert [name for name in names if name[:2] == "--" and name not in manual] == []


def test_the_manual_lists_every_log_field_and_no_other():
    manual = (Path(__file__).parents[2] / "docs/cli.md").read_text("utf-8")
    section = manual.partition("\n## Logs\n")[2].partition("\n## ")[0]
    first_cells = "".join(re.findall(r"^\|(.*?)\|", section, re.MULTILINE))
    assert sorted(re.findall(r"`(\w+)`", first_cells)) == sorted(FIELDS)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--sigma -3", "not negative"),
        ("--sigma nan", "'nan'"),
        ("--add-noise auto", "'auto'"),
        ("--data-range 0", "greater than 0"),
        ("--min-psnr nan", "finite"),
        ("--tau fast", "or star"),
        ("--steps 0", "--steps"),
        ("-j 0", "--jobs"),
        ("--quality 101", "--quality"),
        ("-p patch", "KEY=VALUE"),
        ("-d wavelet -p nonesuch=1", "nonesuch"),
        ("--format czi", "unknown format"),
        ("--log run.txt", ".jsonl or .csv"),
        ("--report run.png", ".html"),
        ("--tolerance 1", "--baseline"),
        ("--add-noise 5 --reference in", "excludes --reference"),
        ("--update --skip-existing", "choose one"),
        ("--sigam 3", "--sigma"),
    ],
)
def test_wrong_usage_is_one_line_and_writes_nothing(folder, refused, flags, cause):
    assert cause in refused(f"boost in -o out {flags}")
    assert not Path("out").exists()
