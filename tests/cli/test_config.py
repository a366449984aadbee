from pathlib import Path

import pytest

from sosboost.amount import Amount
from sosboost.boosting.method import Boosting
from sosboost.engine.running import batch

TUNED = """
# réglé
denoiser = "nlm"
add-noise = "10%"
sigma_scale = 1.2
tau = "star"
recursive = true
inputs = ["in"]

[params]
patch-size = 5
search = 9

[[by_sigma]]
sigma = 25
rho = 0.4
sigma-scale = 1.1
steps = 2
"""


@pytest.fixture
def configured(run, monkeypatch):
    """What a command line and a config ask of the engine, and the notes printed on the way."""
    asked = []
    monkeypatch.setattr(batch, "denoise_files", lambda *arguments: asked.append(arguments) or 0)

    def configured(line, text=TUNED, encoding="utf-8"):
        Path("c.toml").write_bytes(text.encode(encoding))
        notes = run(f"{line} --config c.toml").stderr
        return *asked[-1][:2], notes

    return configured


def test_a_config_sets_options_settings_and_rows(configured):
    request, options, notes = configured("boost")
    assert (request.inputs, request.recursive, notes) == (("in",), True, "")
    assert options.sigma == options.add_noise == Amount(10, percent=True)
    assert options.method.params == {"patch_size": 5, "search": 9}
    assert options.method.boosting == Boosting(tau="star", sigma_scale=1.2)
    assert options.method.by_sigma == {25: Boosting(rho=0.4, sigma_scale=1.1, steps=2)}


def test_flags_beat_the_file(configured):
    line = "boost x -d nlm --no-recursive --tau 0.5 --sigma auto -p patch-size=7"
    request, options, _ = configured(line)
    assert (request.inputs, request.recursive, options.sigma) == (("x",), False, None)
    assert options.method.boosting.tau == 0.5
    assert options.method.params == {"patch_size": "7", "search": 9}
    assert configured("boost --reference clean")[1].add_noise is None


def test_another_denoiser_drops_the_settings_and_rows(configured):
    _, options, notes = configured("boost -d bm3d -p step=2")
    assert (options.method.params, options.method.by_sigma) == ({"step": "2"}, {})
    assert notes == "c.toml: ignoring params and by_sigma, written for nlm\n"


def test_denoise_ignores_the_boosting_keys(configured):
    _, options, notes = configured("denoise", f"strength = 0.9\n{TUNED}")
    assert (options.method.boosting, options.method.by_sigma) == (Boosting(strength=0.9), {})
    assert notes == "c.toml: denoise ignores tau, sigma_scale, by_sigma\n"


def test_share_disagreement_takes_a_config_for_ksvd_only(configured, refused):
    method = configured("share-disagreement", TUNED.replace("nlm", "ksvd"))[1].method
    assert (method.boosting, method.by_sigma) == (Boosting(sigma_scale=1.2), {})
    Path("c.toml").write_text('denoiser = "nlm"')
    assert "always runs ksvd" in refused("share-disagreement in --config c.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_a_config_reads_the_same_in_any_encoding(configured, encoding):
    assert configured("boost", TUNED.replace("\n", "\r\n"), encoding) == configured("boost")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sigam = 3", "unknown key sigam; did you mean sigma?"),
        ('config = "other.toml"', "unknown key config"),
        ("steps = 2.5", "steps must be a whole number"),
        ("steps = true", "steps must be a whole number"),
        ('rho = "1"', "rho must be a number"),
        ('recursive = "no"', "recursive must be true or false"),
        ("output = 3", "output must be text"),
        ("sigma = -1", "sigma: "),
        ("rho = nan", "finite"),
        ('preset = "slow"', "preset: "),
        ("add-noise = 1\nadd_noise = 2", "set twice"),
        ("params = 3", "params must be a table"),
        ("[param]\nsize = [1]", "params.size must be"),
        ("[by_sigma]\nsigma = 1", "[[by_sigma]]"),
        ("[[by_sigma]]\nrho = 1", "the sigma of a by_sigma row"),
        ("[[by_sigma]]\nsigma = 1\nrh = 1", "unknown key rh"),
        ("[[by_sigma]]\nsigma = 1\nsteps = 1.5", "whole number"),
        ("[[by_sigma]]\nsigma = 1\n[[by_sigma]]\nsigma = 1.0", "two rows"),
        ("sigma = 2,5", "line 1"),
        ("\n# café", "line 2 is not UTF-8"),
    ],
)
def test_a_wrong_config_is_refused_by_name(refused, text, cause):
    Path("c.toml").write_text(text, encoding="cp1252")
    message = refused("boost in -o out --config c.toml")
    assert message.startswith("Error: c.toml: ") and cause in message
