"""`make reproduce` runs the paper's grids, and sets their means beside the published ones."""

import csv
import importlib
import json
import tomllib

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image


@pytest.fixture
def reproduce(monkeypatch, pytestconfig):
    monkeypatch.syspath_prepend(pytestconfig.rootpath)
    return importlib.import_module("benchmarks.reproduce")


def test_the_configs_ask_for_the_published_cells(reproduce):
    asked = []
    for path in sorted(reproduce.CONFIGS.iterdir()):
        config = tomllib.loads(path.read_text())
        for denoiser in np.atleast_1d(config["denoiser"]):
            asked += [[path.stem, denoiser, str(sigma)] for sigma in config["add-noise"]]
    _, *published = csv.reader(reproduce.PUBLISHED.read_text().splitlines())
    assert asked == [row[:3] for row in published]


def test_a_row_has_our_means_beside_the_papers(reproduce, tmp_path, monkeypatch, camera):
    (tmp_path / "images").mkdir()
    Image.fromarray(camera[:32, :32].astype(np.uint8)).save(tmp_path / "images/a.png")
    grid = 'denoiser = "nlm"\nscheme = ["none", "sos"]\npreset = "paper"\nadd-noise = [10, 25]'
    (tmp_path / "t.toml").write_text(grid)
    header = reproduce.PUBLISHED.read_text().splitlines()[0]
    (tmp_path / "published.csv").write_text(f"{header}\nt,nlm,25,90,99")
    monkeypatch.setattr(reproduce, "CONFIGS", tmp_path)
    monkeypatch.setattr(reproduce, "PUBLISHED", tmp_path / "published.csv")
    result = CliRunner().invoke(reproduce.main, [str(tmp_path / "images"), str(tmp_path / "out")])
    last = json.loads((tmp_path / "out/t.jsonl").read_text().splitlines()[-1])
    assert (last["denoiser"], last["rho"], last["sigma"]) == ("nlm", 0.4, 25)
    plain, boosted = last["psnr_plain"], last["psnr"]
    ours = f"{plain:.2f} | {boosted:.2f} | {boosted - plain:.2f}"
    row = f"| t | nlm | 25 | {ours} | 90.00 | 99.00 | 9.00 | PSNR, gain |"
    assert result.stdout.splitlines()[2:] == [row]
