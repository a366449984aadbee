"""`tau-star`, `tune` and `train-prior`."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image


@pytest.fixture
def photos(workspace, camera, astronaut):
    Path("clean").mkdir()
    for name, pixels in (("camera", camera), ("astronaut", astronaut[..., 1])):
        Image.fromarray(pixels.astype(np.uint8)).save(f"clean/{name}.png")
    Image.fromarray(camera[30:62, 30:62].astype(np.uint8)).save("small.png")


def test_tau_star_defaults_to_the_papers_example(records, run):
    [record] = records("tau-star --rho 1 --tau 1")
    expected = {
        "tau_star": 0.670,
        "gamma_star": 0.330,
        "tau_max": 1.008,
        "rho_min": -1.016,
        "gamma": 0.984,
    }
    assert {key: record[key] for key in expected} == pytest.approx(expected, abs=6e-4)
    assert "1.9765 at tau 1.5, which diverges" in run("tau-star --tau 1.5").stdout


def test_tau_star_keeps_json_strict(records):
    assert records("tau-star --rho -5 --lambda-min 1")[0]["rho_min"] is None


def test_tau_star_measures_an_image_and_plots_it(photos, run, records):
    record = json.loads(run("tau-star --image small.png --plot plots/a.png --json").stdout)
    assert 1.02 / 82.02 <= record["lambda_min"] < 0.02
    assert record["lambda_max"] == pytest.approx(1, abs=1e-3)
    assert Image.open("plots/a.png").size == (1650, 440)
    slow, fastest, _ = record["curves"]
    assert (fastest["tau"], len(fastest["psnr"])) == (record["tau_star"], 30)
    assert fastest["error"][9] < slow["error"][9] / 100
    # With patches that join opposite edges, this small picture would end 1.5 dB below it.
    [plain] = records("denoise small.png --add-noise 25 -d ksvd --preset paper")
    assert fastest["psnr"][-1] > plain["psnr"] + 0.5


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("tau-star --lambda-min 0.9 --lambda-max 0.1", "must not exceed"),
        ("tau-star --rho -2", "above its minimum"),
        ("tau-star --sigma 5", "need --image"),
        ("tau-star --image gone.png", "gone.png: no such file"),
        ("tau-star --image small.png --plot small.png", "would be overwritten"),
        ("tune clean --sigma 0 -o a.toml", "above 0"),
        ("tune clean --sigma 9 -o clean/camera.png", "would be overwritten"),
        ("tune clean --sigma 9 -d nlm -p size=3 -o a.toml", "unknown setting"),
        ("train-prior gone -o a.npz", "gone"),
    ],
)
def test_refusals(photos, refused, line, cause):
    assert cause in refused(line)


def test_a_tuned_file_works_as_a_config_and_gains(photos, run, records):
    printed = run(
        "tune clean -d nlm --preset fast -p window=11 --sigma 50 --crop-size 64 -o t.toml"
    ).stdout
    figures = ("plain  ", "plain at its best strength", "by SOS", "by the learned step")
    assert all(figure in printed for figure in figures)
    config = tomllib.loads(Path("t.toml").read_text())
    expected = {"denoiser": "nlm", "preset": "fast", "scheme": "learned"}
    assert config == expected | {"params": {"window": "11"}}
    untuned = records("boost clean -d nlm --preset fast -p window=11 --add-noise 50")
    tuned = records("boost clean --config t.toml --add-noise 50")
    for record, before in zip(tuned, untuned, strict=True):
        assert record["psnr"] > before["psnr"] + 0.2 > record["psnr_plain"] + 0.2


def test_tuned_rows_keep_the_parameters_of_sos_beside_a_better_scheme(photos, run, records):
    run("tune clean -d nlm --preset fast --sigma 9 --sigma 50 --crop-size 64 --budget 8 -o t.toml")
    config = tomllib.loads(Path("t.toml").read_text())
    row = config["by_sigma"][1]
    assert (config["version"], row["scheme"]) == (2, "learned")
    for record in records("boost clean --config t.toml --add-noise 50 --scheme sos"):
        assert (record["rho"], record["steps"]) == (row["rho"], row["steps"])
        assert record["psnr"] > record["psnr_plain"] + 0.2


def test_tune_writes_one_step_for_each_sigma_where_nothing_helps(photos, run):
    """The picture repeats one tile, and the denoiser knows that tile."""
    tile = np.random.default_rng(0).integers(30, 220, (16, 16), np.uint8)
    Image.fromarray(np.tile(tile, (4, 4))).save("tiles.png")
    Path("knowing.py").write_text(
        "import numpy as np\n"
        "def denoise(image, sigma):\n"
        f"    return np.tile({tile.tolist()}, (len(image) // 16,) * 2) / 255\n"
    )
    printed = run(
        "tune tiles.png -d py:knowing:denoise --sigma 10 --sigma 20% --budget 6 -o t.toml"
    ).stdout
    assert printed.count("boosting does not help") == 2
    rows = tomllib.loads(Path("t.toml").read_text())["by_sigma"]
    assert [(row["sigma"], row["steps"]) for row in rows] == [(10, 1), (51, 1)]
    assert not any("scheme" in row for row in rows)


def test_a_trained_prior_can_be_selected(photos, run, records):
    run("train-prior clean -o mine.npz --components 6 --iterations 5")
    shipped, mine = (
        records(f"denoise small.png -d epll --add-noise 25 {flags}")[0]["psnr"]
        for flags in ("", "-p prior=mine.npz")
    )
    assert 0 < abs(shipped - mine) < 1.5
