"""What a trial means for a batch: its log, `--update` and stored baselines."""

import json
from pathlib import Path

import pytest

from sosboost.boosting.method import Method
from sosboost.engine.planning import fingerprint

COUNTING = """
from scipy.ndimage import uniform_filter

def blur(image, sigma):
    with open("calls", "a") as calls:
        print(len(image), file=calls)
    return uniform_filter(image, 5)
"""
BOOST = "boost in -d py:counting:blur --add-noise 25"


@pytest.fixture(autouse=True)
def files(image):
    Path("counting.py").write_text(COUNTING)
    return [image(f"in/{name}.png") for name in "abc"]


def calls_on_crops():
    calls = Path("calls").read_text().split().count("96")
    Path("calls").unlink()
    return calls


def test_a_batch_has_one_trial_and_tells_of_it(run, records, logged):
    [alone] = records(BOOST.replace(" in ", " in/a.png ") + " -j 1")
    calls = calls_on_crops()
    printed = run(f"{BOOST} -j 2 --log log.jsonl")
    assert calls_on_crops() == calls > 0
    trial = alone["trial"]
    assert (trial["chosen"], trial["sigmas"]) == ("learned", [25])
    assert printed.stderr.count(f"chose the learned step, which gained {trial['margin']:.2f}") == 1
    assert [(each["scheme"], each["trial"]) for each in logged("log.jsonl")] == [
        ("learned", trial)
    ] * 3


def test_an_output_from_before_the_trial_is_redone_once(records, monkeypatch):
    line = f"{BOOST} -j 1 -o out --log log.jsonl --update"
    with monkeypatch.context() as before:
        before.setattr(Method, "chooses_by_trial", False)
        assert records(line)[0]["scheme"] == "sos"
    assert [(each["status"], each["scheme"]) for each in records(line)] == [("ok", "learned")] * 3
    assert [each["status"] for each in records(line)] == ["skipped"] * 3
    monkeypatch.setattr(fingerprint, "TRIAL_VERSION", 2)
    assert [each["status"] for each in records(line)] == ["ok"] * 3


def test_a_baseline_from_before_the_trial_is_met_as_it_ran(run, records, logged):
    old = records(f"{BOOST} -j 1 --scheme sos")
    for record in old:
        del record["trial"], record["networks"], record["gate"]
        record["log_version"], record["settings"]["scheme"] = 3, "auto"
    Path("old.jsonl").write_text("\n".join(map(json.dumps, old)))
    for _ in range(2):  # The second run meets the baseline that the first has renewed.
        printed = run(f"{BOOST} -j 1 --baseline old.jsonl --log old.jsonl")
        assert "the baseline ran SOS without a trial" in printed.stderr
        assert [each["gate"]["change"] for each in logged("old.jsonl")] == [0] * 3
    assert calls_on_crops() == 0
    run(f"{BOOST} -j 1 --log new.csv")
    assert records(f"{BOOST} -j 1 --baseline new.csv")[0]["trial"]["chosen"] == "learned"
