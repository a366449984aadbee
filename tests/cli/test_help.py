import re
import subprocess
import sys
from pathlib import Path

import pytest
from click.shell_completion import ShellComplete

from sosboost import __version__
from sosboost.cli import main

COMMANDS = main.list_commands(None)


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_every_help_has_an_example(run, command):
    assert re.search(rf"Examples?:\n\s+sosboost {command}", run(f"{command} --help").stdout)


def test_version(run):
    assert run("--version").stdout == f"sosboost {__version__}\n"


def test_help_and_usage_errors_import_nothing_heavy(folder):
    lines = ["--help", "--version", "boost in", "boost gone -o out", "boost in -o in"]
    lines += ["boost in --sigma -1", "estimate gone", *(f"{name} --help" for name in COMMANDS)]
    script = f"""
import contextlib, sys
from sosboost.cli import main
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
        (["denoise", "--format"], "t", ["tiff"]),
    ],
)
def test_shell_completion(words, start, expected):
    completer = ShellComplete(main, {}, "sosboost", "_SOSBOOST_COMPLETE")
    assert [item.value for item in completer.get_completions(words, start)] == expected


def test_the_manual_lists_every_option():
    manual = (Path(__file__).parents[2] / "docs/cli.md").read_text()
    names = [name for option in main.get_command(None, "boost").params for name in option.opts]
    assert [name for name in names if name[:2] == "--" and name not in manual] == []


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
        ("--format fits", "unknown format"),
        ("--log run.txt", ".jsonl or .csv"),
        ("--report run.png", ".html"),
        ("--tolerance 1", "--baseline"),
        ("--add-noise 5 --reference in", "excludes --reference"),
        ("--sigam 3", "--sigma"),
    ],
)
def test_wrong_usage_is_one_line_and_writes_nothing(folder, refused, flags, cause):
    assert cause in refused(f"boost in -o out {flags}")
    assert not Path("out").exists()
