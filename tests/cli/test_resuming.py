import hashlib
import os
import shutil
from pathlib import Path

import pytest

from sosboost.engine.results.log import read_log
from sosboost.engine.running.recorder import Recorder
from sosboost.io.publish import blocks_folder

LINE = "denoise in -o out -d wavelet --sigma 5"


@pytest.fixture
def redone(records):
    """The letters of the images that a command line denoises."""
    return lambda line: "".join(Path(r["input"]).stem for r in records(line) if r["status"] == "ok")


def age(path):
    os.utime(path, (1e9, 1e9))


@pytest.mark.parametrize("log", ["run.jsonl", "run.csv"])
def test_update_goes_by_bytes_and_options_not_by_times(folder, image, redone, log):
    line = f"{LINE} --update --log {log}"
    assert redone(line) == "abcd"
    age("out/a.png")
    assert redone(f"{line} -j 1 --max-pixels 9999") == ""
    age(image("in/b.png", level=50)), Path("out/c.png").write_bytes(b""), Path("out/d.png").unlink()
    assert redone(line) == "bcd"
    assert redone(f"{line} --strength 1.1") == "abcd"
    assert redone(f"{line} --strength 1.1 -p levels=2") == "abcd"
    Path("c.toml").write_text("strength = 1.1\nparams = {levels = 2}")
    assert redone(f"{line} --config c.toml") == ""
    [first, *_] = read_log(Path(log))
    assert first["input_sha256"] == hashlib.sha256(folder[0].read_bytes()).hexdigest()
    assert first["sigma"] == 5


def test_update_follows_moved_folders_and_remembers_other_batches(folder, image, redone):
    line = "denoise -d wavelet --sigma 5 --update --log run.jsonl"
    assert redone(f"{line} in -o out") == "abcd"
    assert redone(f"{line} {image('more/e.png').as_posix()} -o elsewhere") == "e"
    shutil.move("in", "noisy"), shutil.move("out", "clean")
    assert redone(f"{line} noisy -o clean") == ""


def test_update_notices_an_edited_denoiser(folder, redone):
    line = "denoise in/a.png -o out -d py:mine:f --sigma 5 --update --log run.jsonl"
    Path("mine.py").write_text("def f(image, sigma): return image")
    assert (redone(line), redone(line)) == ("a", "")
    Path("mine.py").write_text("def f(image, sigma): return image * 0.99")
    assert redone(line) == "a"


def test_update_goes_by_times_only_without_a_log(folder, run, redone):
    run(LINE)
    age("out/b.png")
    assert "out/b.png (stale: its input is newer)" in run(f"{LINE} --update --dry-run").stdout
    assert redone(f"{LINE} --update") == "b"
    assert redone(f"{LINE} --update --log new.jsonl") == "abcd"


def test_a_flag_beats_the_rival_in_a_config(folder, run, redone):
    run(LINE)
    age("out/b.png")
    Path("c.toml").write_text("update = true")
    assert redone(f"{LINE} --config c.toml --skip-existing") == ""


def test_skip_existing_warns_of_stale_outputs_and_does_not_vouch_for_them(
    folder, image, run, records, redone
):
    line = f"{LINE} --log run.jsonl"
    first = records(line)
    image("in/b.png", level=50)
    for _ in range(2):
        a, b, *_ = records(f"{line} --skip-existing")
        assert a == first[0] | {"status": "skipped"}
        [warning] = b["warnings"]
        assert "made from another input" in warning
        assert (b["input_sha256"], b["sigma"]) == (first[1]["input_sha256"], None)
    assert run(f"{line} --skip-existing --strength 2").stderr.count("with other options") == 3
    assert redone(f"{line} --update") == "b"
    assert [record["warnings"] for record in read_log(Path("run.jsonl"))] == [[]] * 4
    age("out/d.png")
    assert "out/d.png, though its input is newer" in run(f"{LINE} --skip-existing").stderr


def test_a_log_of_version_1_resumes_but_proves_nothing(folder, run, records, redone):
    run(LINE)
    Path("run.csv").write_text(f"input,output,status,psnr,sigma\n{folder[0]},out/a.png,ok,,7\n")
    assert records(f"{LINE} --log run.csv --skip-existing")[0]["sigma"] == 7
    assert redone(f"{LINE} --log run.csv --update") == "abcd"


@pytest.mark.parametrize("log", ["run.jsonl", "run.csv"])
def test_update_keeps_a_retouched_output_until_it_is_deleted(folder, image, run, redone, log):
    line = f"{LINE} --update --log {log}"
    run(line)
    retouched = image("out/a.png", level=7).read_bytes()
    assert "out/a.png (exists: skipped) (changed since" in run(f"{line} --dry-run").stdout
    assert "kept out/a.png, as it has changed since it was logged; delete" in run(line).stderr
    assert redone(f"{line} --strength 1.1") == "bcd"
    run(f"{LINE} --skip-existing --log {log} --reference in")
    image("in/a.png", level=50)
    assert redone(line) == "bcd"
    assert Path("out/a.png").read_bytes() == retouched
    Path("out/a.png").unlink()
    assert redone(line) == "a"
    assert read_log(Path(log))[0]["warnings"] == []


def test_a_retouched_output_is_known_after_a_move_and_after_a_failure(folder, image, run, tree):
    line = "denoise -d wavelet --sigma 5 --update --log run.jsonl"
    run(f"{line} in -o out")
    original = folder[1].read_bytes()
    folder[1].write_text("damaged")
    run(f"{line} in -o out", code=1)
    folder[1].write_bytes(original)
    image("out/b.png", level=7)
    before = tree("out")
    assert "kept out/b.png" in run(f"{line} in -o out").stderr
    assert tree("out") == before
    shutil.move("out", "clean")
    retouched = image("clean/a.png", level=9).read_bytes()
    assert "kept clean/a.png" in run(f"{line} in/a.png -o clean").stderr
    assert tree("clean")["a.png"] == retouched


def test_a_run_without_update_replaces_a_retouched_output(folder, image, run, tree):
    run(f"{LINE} --log run.jsonl")
    before = tree("out")
    image("out/a.png", level=7)
    run(f"{LINE} --log run.jsonl")
    assert tree("out") == before


@pytest.mark.parametrize("log", ["run.jsonl", "run.csv"])
@pytest.mark.parametrize("letter", "ad")
@pytest.mark.parametrize(
    "spoil",
    [lambda b: b[:-40], lambda b: b[:-160], lambda b: b[:70], lambda b: b"\0\0\xff" + b[90:]],
)
def test_a_damaged_line_costs_only_its_own_record(image, run, log, letter, spoil):
    for at, name in enumerate("abcd"):
        image(f"in/{name}.png", level=at)
    line = f"denoise in -o out -d wavelet --sigma 0 --update --log {log}"
    run(line)
    lines = Path(log).read_bytes().splitlines()
    at = "abcd".index(letter) - 4
    lines[at] = spoil(lines[at])
    Path(log).write_bytes(b"\n".join(lines))
    assert f"{log}: line {len(lines) + at + 1} is damaged" in run(line).stderr
    statuses = [record["status"] for record in read_log(Path(log))]
    assert statuses == ["ok" if name == letter else "skipped" for name in "abcd"]


@pytest.mark.parametrize(("log", "flag"), [("run.jsonl", "--skip-existing"), ("run.csv", "")])
def test_a_kill_loses_no_record(folder, image, run, spawn, wait_for, log, flag):
    def logged():
        return {Path(record["input"]).stem for record in read_log(Path(log)) if record["psnr"]}

    line = f"denoise in -o out --add-noise 5 --log {log}"
    run(f"{line} -d wavelet")
    image("in/0.png", width=13), image("in/1.png")  # 0 hangs, and 1 finishes out of turn
    process = spawn(f"{line} -d fake:hang -j 2 {flag}")
    wait_for(lambda: Path("hanging").exists() and "1" in logged())
    process.kill(), process.wait()
    assert logged() == set("1abcd")
    run(f"denoise in -d wavelet --add-noise 5 --baseline {log} --tolerance 99")
    run(f"{line} -d wavelet --update")
    assert [Path(record["input"]).stem for record in read_log(Path(log))] == list("01abcd")


@pytest.mark.parametrize("flag", ["", "--sequence"])
def test_an_output_that_a_stopped_run_did_not_log_is_no_retouched_one(
    image, run, redone, tree, monkeypatch, flag
):
    def stop(*_):
        raise KeyboardInterrupt

    for number in "123":
        image(f"in/{number}.png", noise=9)
    line = f"denoise in -o out -d wavelet -j 1 --update --log run.jsonl {flag}"
    run(f"{line} --sigma 3")
    first = tree("out")
    with monkeypatch.context() as patch:
        patch.setattr(Recorder, "keep", stop)
        run(f"{line} --sigma 9", code=130)
    assert tree("out")["1.png"] != first["1.png"]
    retouched = image("out/3.png", level=7).read_bytes()
    assert redone(f"{line} --sigma 0") == "12"
    assert tree("out")["3.png"] == retouched
    Path("out/3.png").unlink()
    assert (redone(f"{line} --sigma 0"), list(tree("out"))) == ("3", list(first))


def test_blocks_of_a_later_run_outdate_an_output_without_a_log(folder, run, redone):
    run(LINE)
    for name in "ab":
        blocks_folder(Path(f"out/{name}.png")).mkdir()
    age(blocks_folder(Path("out/a.png")))
    assert redone(f"{LINE} --update") == "b"
