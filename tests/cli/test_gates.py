import os
import shutil
from pathlib import Path

import pytest

MEASURE = "denoise in -d wavelet --sigma 0 --reference clean"


@pytest.fixture(autouse=True)
def pairs(image):
    """a scores 48.13 dB and b 28.13 dB."""
    for name, level in (("a", 101), ("b", 110)):
        image(f"in/{name}.png", level=level), image(f"clean/{name}.png", level=100)


def failures(result):
    return [line for line in result.stderr.splitlines() if line.startswith("Gate failed")]


def test_the_floor_holds_for_each_image_not_for_the_mean(run):
    run(f"{MEASURE} --min-psnr 28.1")
    assert failures(run(f"{MEASURE} --min-psnr 28.2 -q", code=3)) == [
        "Gate failed: in/b.png: PSNR 28.131 dB is below --min-psnr 28.2"
    ]


@pytest.mark.parametrize("log", ["old.jsonl", "old.csv"])
def test_a_baseline_catches_a_loss_beyond_the_tolerance(run, image, log):
    run(f"{MEASURE} --log {log}")
    run(f"{MEASURE} --baseline {log} --tolerance 0")
    image("in/b.png", level=111)  # 0.83 dB worse
    run(f"{MEASURE} --baseline {log} --tolerance 0.9")
    [failure] = failures(run(f"{MEASURE} --baseline {log} --tolerance 0.8", code=3))
    assert "in/b.png" in failure


def test_a_missing_image_fails_and_a_new_one_passes(run, image):
    run(f"{MEASURE} --log old.csv")
    image("in/new.png"), image("clean/new.png")
    assert "in/new.png: the baseline has no PSNR" in run(f"{MEASURE} --baseline old.csv").stderr
    Path("in/a.png").unlink()
    assert failures(run(f"{MEASURE} --baseline old.csv", code=3)) == [
        "Gate failed: in/a.png: in the baseline, but not in this run"
    ]


def test_the_folder_may_move_and_equal_names_stay_apart(run, image):
    image("in/sub/a.png", level=150), image("clean/sub/a.png", level=100)
    run(f"{MEASURE} -r --log old.csv")
    shutil.move("in", "moved")
    moved = MEASURE.replace(" in ", f" {Path('moved').absolute()} ")
    assert "baseline" not in run(f"{moved} -r --baseline old.csv").stderr
    assert "in/sub/a.png" in failures(run(f"{moved} --baseline old.csv", code=3))[0]


@pytest.mark.parametrize("log", ["old.jsonl", "old.csv"])
def test_an_infinite_psnr_is_null_but_counts_as_infinite(run, records, image, log):
    image("in/b.png", level=100)
    assert records(f"{MEASURE} --min-psnr 48 --log {log}")[1]["psnr"] is None
    run(f"{MEASURE} --baseline {log}")
    image("in/b.png", level=101)
    run(f"{MEASURE} --baseline {log}", code=3)


def test_a_gate_with_nothing_to_measure_is_an_error(run, refused):
    unmeasured = "denoise in -d wavelet --sigma 0 -o out"
    run(f"{unmeasured} --log old.csv")
    assert "needs a PSNR" in refused(f"{unmeasured} --min-psnr 0")
    assert "needs a PSNR" in refused(f"{unmeasured} --baseline old.csv")
    assert "old.csv: the baseline holds no PSNR" in refused(f"{MEASURE} --baseline old.csv")
    assert "gone.csv: no such file" in refused(f"{MEASURE} --baseline gone.csv")


@pytest.mark.parametrize(
    ("rows", "cause"), [("a.png;48.131\nb.png;28131", "cannot be"), ("a.png;1\na.png;2", "twice")]
)
def test_a_doubtful_baseline_is_refused(refused, rows, cause):
    Path("old.csv").write_text(f"input;psnr\n{rows}\n")
    assert cause in refused(f"{MEASURE} --baseline old.csv")


@pytest.mark.parametrize("log", ["old.jsonl", "old.csv"])
def test_a_baseline_from_other_noise_is_warned_of(run, records, log):
    line = f"denoise in/a.png -d wavelet --tolerance 99 --baseline {log}"
    run(f"denoise in/a.png -d wavelet --add-noise 20 --log {log}")
    assert records(f"{line} --add-noise 20")[0]["warnings"] == []
    assert "another noise level" in records(f"{line} --add-noise 10")[0]["warnings"][-1]
    assert "--seed 0, and this run with 4" in run(f"{line} --add-noise 20 --seed 4").stderr


def test_an_unreadable_seed_does_not_refuse_a_baseline(run):
    Path("old.csv").write_text("input,seed,psnr\na.png,first,48\nb.png,7,29\n")
    result = run(f"{MEASURE} --baseline old.csv", code=3)
    assert len(failures(result)) == 1
    assert "in/b.png: the baseline was made with --seed 7" in result.stderr


def test_fail_fast_stops_at_a_failed_gate(records):
    assert len(records(f"{MEASURE} --min-psnr 50 --fail-fast -j 1", code=3)) == 1


def test_a_failed_file_beats_a_failed_gate(run):
    Path("in/a.png").write_text("damaged")
    assert len(failures(run(f"{MEASURE} --min-psnr 30", code=1))) == 2


def test_a_log_that_is_the_baseline_is_replaced_only_by_a_pass(run, image, logged):
    run(f"{MEASURE} --log last.jsonl")
    before = logged("last.jsonl")
    image("in/b.png", level=120)
    run(f"{MEASURE} --log last.jsonl --baseline last.jsonl", code=3)
    assert logged("last.jsonl") == before
    image("in/b.png", level=101)
    run(f"{MEASURE} --log last.jsonl --baseline ./last.jsonl")
    assert [record["psnr"] for record in logged("last.jsonl")] == [before[0]["psnr"]] * 2


@pytest.mark.parametrize("log", ["run.jsonl", "run.csv"])
def test_a_resumed_run_keeps_the_figures_of_what_it_skips(records, log):
    line = f"boost in -o out -d wavelet --add-noise 9 --steps 2 --log {log} --skip-existing"
    first = records(line)
    Path("out/b.png").unlink()
    kept, redone = records(line)
    assert kept == first[0] | {"status": "skipped"}
    assert (redone["status"], redone["psnr"]) == ("ok", first[1]["psnr"])
    assert records(line)[0] == kept


def test_skipped_outputs_are_measured_when_the_log_does_not_cover_them(run, records, image):
    line = f"{MEASURE} -o out --skip-existing --log run.jsonl"
    run(line)
    image("out/a.png", level=200), image("clean/b.png", level=109)
    replaced, new_reference = records(f"{line} --min-psnr 20", code=3)
    assert (replaced["status"], round(replaced["psnr"], 2)) == ("skipped", 8.13)
    assert (new_reference["status"], round(new_reference["psnr"], 2)) == ("skipped", 48.13)


def test_an_unreadable_skipped_output_is_left_alone_and_cannot_pass(run):
    Path("out").mkdir(), Path("out/a.png").write_text("mine")
    run(f"{MEASURE} -o out --skip-existing")
    run(f"{MEASURE} -o out --skip-existing --min-psnr 1", code=3)
    assert Path("out/a.png").read_text() == "mine"
    run(f"{MEASURE} -o out")
    assert Path("out/a.png").read_bytes().startswith(b"\x89PNG")


def test_a_damaged_file_fails_alone_in_a_batch_with_a_baseline(run, records):
    boost = "boost clean --add-noise 25"
    run(f"{boost} --log old.jsonl")
    Path("clean/a.png").write_bytes(Path("clean/a.png").read_bytes()[:40])
    found = records(f"{boost} --baseline old.jsonl -o out", code=1)
    assert [record["status"] for record in found] == ["failed", "ok"]
    assert [path.name for path in Path("out").iterdir()] == ["b.png"]


def test_a_negative_psnr_is_a_figure_like_any_other(records):
    [usual], [negative] = (
        records(f"denoise in/a.png -d wavelet --add-noise 25 --data-range {peak}")
        for peak in (100, 1)
    )
    assert negative["psnr_noisy"] == pytest.approx(usual["psnr_noisy"] - 40)
    assert negative["psnr"] < 0


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such names")
def test_a_name_with_a_carriage_return_meets_its_own_baseline(run, image):
    image("in/c\rd.png", level=105), image("clean/c\rd.png")
    run(f"{MEASURE} --log old.csv")
    assert "no PSNR" not in run(f"{MEASURE} --baseline old.csv").stderr
