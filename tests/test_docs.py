"""The manual's examples and the shipped configs, run as they are written."""

import doctest
import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

import sosboost
from sosboost import api, denoisers
from sosboost.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
CONFIGS = [
    *ROOT.glob("configs/paper/*.toml"),
    ROOT / "configs/photo.toml",
    ROOT / "configs/microscopy.toml",
]


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "page",
    [
        "README",
        "CHANGELOG",
        "docs/photos",
        "docs/microscope",
        "docs/research",
        "docs/troubleshooting",
    ],
)
def test_the_options_that_a_guide_advises_exist(page):
    commands = [main.get_command(None, name) for name in main.list_commands(None)]
    known = {name for command in commands for option in command.params for name in option.opts}
    advised = set(re.findall(r"`(--[a-z-]+)", (ROOT / f"{page}.md").read_text("utf-8")))
    assert advised
    assert advised <= known


def test_the_citation_and_the_changelog_are_of_this_version():
    assert f"\nversion: {sosboost.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {sosboost.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")


def test_the_python_page_runs():
    names = {}
    exec("\n".join(code_blocks(ROOT / "docs/python.md", "python")), names)
    assert np.std(names["result"] - names["clean"]) < 9
    assert len(names["steps"]) == 3
    assert np.angle(np.exp(1j * (names["smooth_phase"] - names["ramp"]))).std() < 0.4 / 4


def test_the_examples_in_docstrings_hold():
    failed, attempted = doctest.testmod(api)
    assert (failed, attempted > 10) == (0, True)


@pytest.mark.filterwarnings("ignore::sosboost.errors.SettingWarning")
def test_a_new_denoiser_is_one_file_and_one_line(tmp_path, monkeypatch):
    (tmp_path / "blur.py").write_text(code_blocks(ROOT / "docs/development.md", "python")[0])
    monkeypatch.setattr(denoisers, "__path__", [*denoisers.__path__, str(tmp_path)])
    monkeypatch.setitem(denoisers.BUILT_IN, "blur", "blur:Blur")
    noise = np.random.default_rng(0).normal(0, 25, (50, 50))
    assert sosboost.boost(noise, 25, denoiser="blur").std() < 8
    del sys.modules["sosboost.denoisers.blur"]


@pytest.mark.parametrize("config", sorted(CONFIGS), ids=lambda path: path.name)
def test_each_config_runs_with_the_command_in_its_header(config, tmp_path, monkeypatch, camera):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    words = shlex.split(re.search(r"#   sosboost (.*)", config.read_text())[1])
    Path(words[1]).mkdir()
    Image.fromarray(camera[:24, :24].astype(np.uint8)).save(Path(words[1], "a.png"))
    result = CliRunner().invoke(main, [*words, "--json"], catch_exceptions=False)
    assert (result.exit_code, '"status": "ok"' in result.stdout) == (0, True), result.output
