"""A run among other files and other runs: it loses none of their work."""

import errno
import json
import os
import shutil
from pathlib import Path

import pytest

from sosboost.blocks.run import restore_stack
from sosboost.engine.results.log import read_log
from sosboost.engine.running.recorder import Recorder
from sosboost.io.publish import hidden_beside

COPY = "denoise in -o out -d wavelet --sigma 0"


@pytest.mark.parametrize(
    ("option", "name", "text"),
    [
        ("--log", "mine.csv", "sample,weight\nA,1\n"),
        ("--log", "mine.csv", "Größe;Gewicht\n1;2\n"),
        ("--log", "mine.csv", "input,psnr\na.png,30\n"),
        ("--log", "mine.csv", "input,output,status,psnr,verdict\na.png,,ok,30,too soft\n"),
        ("--log", "mine.jsonl", '{"input": "a question", "output": "its answer"}\n'),
        ("--log", "mine.jsonl", '{"sample": 1}\n'),
        ("--report", "index.html", "<!DOCTYPE html><title>sosboost notes</title>"),
    ],
)
def test_a_users_own_file_is_refused_before_any_work(folder, refused, tree, option, name, text):
    Path(name).write_text(text, "latin-1")
    before = tree(".")
    for flag in ("", "--update", "--dry-run"):
        message = refused(f"{COPY} {option} {name} {flag}")
        assert name in message and f"{option} would replace it" in message
    assert tree(".") == before


@pytest.mark.parametrize("log", ["run.csv", "run.jsonl"])
def test_a_rerun_replaces_its_own_files_even_if_empty_or_torn(folder, run, tree, log):
    Path(log).touch(), Path("run.html").touch()
    for size in (None, 100, 0):
        run(f"{COPY} --log {log} --report run.html")
        assert len(read_log(Path(log))) == 4
        Path(log).write_bytes(Path(log).read_bytes()[:size] + b"\0" * 8 * (size == 0))
    run(f"{COPY} --log {log}")
    assert not any(Path(name).name.startswith(".") for name in tree("."))


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX links")
@pytest.mark.parametrize("flags", ["-o other --update", "--add-noise 5"])
def test_a_second_run_shares_the_log_without_waiting_and_no_record_is_lost(
    folder, run, spawn, monkeypatch, flags
):
    shutil.copytree("in", "in2")
    Path("link.jsonl").symlink_to("logs/run.jsonl"), Path("logs").mkdir()
    second = []

    def restore(stack, *arguments, **options):
        if stack.shape[2] == 13:  # Two images are logged by now.
            second.append(spawn(f"denoise in2 {flags} --sigma 0 -d nlm --log link.jsonl"))
            assert second[0].wait(60) == 0
        return restore_stack(stack, *arguments, **options)

    monkeypatch.setattr("sosboost.channels.run.restore_stack", restore)
    run(f"denoise in {flags.replace('other', 'out')} --sigma 0 -j 1 --log logs/run.jsonl")
    [log] = Path("logs").iterdir()
    inputs = sorted(Path(json.loads(line)["input"]) for line in log.read_text().splitlines())
    assert inputs == [Path(top, path.name) for top in ("in", "in2") for path in folder]


def test_a_run_says_when_it_drops_the_records_of_others(folder, run):
    run(f"{COPY} --log new/run.csv")
    again = run("denoise in/a.png -o out -d wavelet --sigma 0 --log new/run.csv")
    assert "run.csv has lost 3 records of other outputs" in again.stderr


def test_the_next_run_removes_what_a_killed_one_left(folder, run, tree):
    run(COPY)
    for suffix in ("part", "lock"):
        Path(f"out/.sosboost-0123456789abcdef.{suffix}").touch()
    run(f"{COPY} --dry-run")
    assert len(tree("out")) == 6
    assert "removed 1 unfinished file" in run(f"{COPY} --update").stderr
    assert list(tree("out")) == [path.name for path in folder]


@pytest.mark.parametrize("log", ["run.jsonl", "run.csv"])
def test_the_records_of_other_runs_stay_as_they_are(folder, run, log):
    def one(name):
        run(f"denoise in/{name}.png -o out/{name}.png -d wavelet --sigma 0 --update --log {log}")
        return Path(log).read_bytes().splitlines()[-3:]

    one("a"), one("b")
    before, after = one("c"), one("b")
    assert (after[0], after[2]) == (before[0], before[2])
    assert [record["status"] for record in read_log(Path(log))] == ["ok", "skipped", "ok"]


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot delete a lock that is held")
@pytest.mark.parametrize("after", "ad")
def test_a_log_that_is_deleted_during_the_run_fails_it(folder, run, monkeypatch, after):
    def show(self, outcome):
        if Path(outcome.record.input).stem == after:
            shutil.rmtree("out")

    monkeypatch.setattr(Recorder, "show", show)
    assert run(f"{COPY} --log out/run.csv -j 1 -q", code=1).stderr == (
        "Error: out/run.csv: cannot write the log: it was deleted or moved during the run\n"
    )


@pytest.mark.filterwarnings("error")
def test_a_disk_without_locks_gets_a_note_and_no_wait(folder, run, tree, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    hidden_beside(Path("run.csv"), "", ".lock").write_text("1\nanother-host\n")
    assert run(f"{COPY} --log run.csv").stderr.splitlines() == [
        "run.csv cannot be locked, so let no other run write it meanwhile",
        "4 images: 4 done, 0 skipped, 0 failed",
    ]
    assert len(read_log(Path("run.csv"))) == 4
    assert not any(Path(name).name.startswith(".") for name in tree("."))
