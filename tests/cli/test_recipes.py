"""The recipes in the manual, run as they are written there."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from PIL import Image
from skimage import data

from sosboost.engine.commands import examples

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL
    )


def shell(line):
    return subprocess.run(line, shell=True, capture_output=True, text=True)


@pytest.mark.skipif(os.name == "nt" or not shutil.which("make"), reason="needs POSIX make")
def test_the_makefile_redoes_only_what_changed(image, tree):
    image("noisy/a.png", noise=5), image("noisy/b and c.png", noise=5)
    Path("Makefile").write_text(blocks("batches.md", "make")[0])
    assert "2 done, 0 skipped" in shell("make").stderr
    assert list(tree("clean")) == ["a.png", "b and c.png"]
    image("noisy/b and c.png", noise=6)
    assert "1 done, 1 skipped" in shell("make").stderr
    Path("denoise.toml").write_text('denoiser = "wavelet"\nsigma = 5\nsteps = 1')
    assert "2 done, 0 skipped" in shell("make").stderr


def typed(page):
    """The lines of a page's shell blocks, without their comments."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [line.partition("#")[0].strip() for line in lines]


# .ci/wheel types these, as they install from the network.
INSTALLING = ["python3 -m venv .venv", ". .venv/bin/activate", "python -m pip install ."]


@pytest.fixture
def small_examples(monkeypatch):
    """`sosboost examples` writes crops. One test below runs it at its real size."""
    photo, gray = data.chelsea()[100:164, 150:230], data.coins()[20:84, 20:100]
    photos = {name: (gray if name == "coins" else photo).copy for name in examples._PHOTOS}
    monkeypatch.setattr(examples, "_PHOTOS", photos)
    monkeypatch.setattr(examples, "_CELLS_SHAPE", (8, 48, 64))


@pytest.fixture
def mine(workspace):
    """The denoiser of the researcher's walk-through."""
    Path("mine.py").write_text(*blocks("research.md", "python"))
    return Path("mine.py")


@pytest.mark.parametrize(
    "page", ["../README.md", "photos.md", "microscope.md", "research.md", "troubleshooting.md"]
)
def test_every_command_of_a_guide_works_as_typed(page, run, image, small_examples, mine):
    for own_file in ("tests/img/a.png", "other.jpg", "sand.jpg", "collage.png"):
        image(own_file, noise=8, width=160, height=128)
    commands = [line for line in typed(page) if line not in INSTALLING]
    assert len(commands) >= 2
    for command in commands:
        program, _, arguments = command.partition(" ")
        if "tau-star" in command:  # On the whole image, its eigenvalues would take half a minute.
            image("try/originals/coins.png", noise=30)
        if program == "make":  # Its targets install too, so it only has to know them.
            assert f"\n{arguments.split()[0]}:" in (ROOT / "Makefile").read_text("utf-8")
        else:
            assert program == "sosboost"
            run(arguments)


def test_boost_gains_on_the_examples(run, records):
    run("examples try")
    for record in records("boost try/photos --reference try/originals"):
        assert record["psnr"] > record["psnr_plain"] + 0.3 > record["psnr_noisy"] + 5


def test_the_examples_replace_no_file(run, image, small_examples):
    run("examples try"), run("examples try")
    mine = image("try/photos/cat.png").read_bytes()
    assert "cat.png exists and is another image" in run("examples try", code=2).stderr
    assert Path("try/photos/cat.png").read_bytes() == mine


@pytest.mark.skipif(os.name == "nt" or not shutil.which("make"), reason="needs POSIX make")
def test_the_pattern_rule_shares_a_log_under_parallel_make(image, mine, records):
    image("try/originals/a.png")
    Path("Makefile").write_text(*blocks("research.md", "make"))
    assert shell("make -j2").stderr.count("2 runs: 2 done") == 2
    assert "15 & \\texttt{py:mine:f}" in Path("tables/sigma-15.tex").read_text()
    assert shell("make --question").returncode == 0
    mine.write_text(mine.read_text().replace("9 *", "8 *"))
    [rule] = re.findall(r"sosboost (.*)", shell("make --dry-run tables/sigma-50.tex").stdout)
    again = records(f"{rule} --add-noise 15")
    assert [record["status"] for record in again] == ["skipped", "ok"] * 2


def test_the_ci_job_passes_and_then_catches_a_regression(run, mine, camera):
    Path("tests/img").mkdir(parents=True)
    Image.fromarray(camera[:48, :48].astype("uint8")).save("tests/img/a.png")
    [record] = re.findall(r"sosboost( boost tests/img .*)", "".join(blocks("research.md", "sh")))
    [check] = re.findall(r"run: (sosboost .*)", *blocks("research.md", "yaml"))
    check = check.replace("$GITHUB_STEP_SUMMARY", "summary")
    assert "chose the learned step" in run(record).stderr
    run(check.removeprefix("sosboost"))
    assert "| pass |" in Path("summary").read_text()
    mine.write_text(mine.read_text().replace("9 *", "30 *"))
    assert shell(check).returncode == 3
    assert "| **fail** | PSNR" in Path("summary").read_text()


@pytest.mark.skipif(os.name == "nt" or not shutil.which("git"), reason="needs sed and git")
@pytest.mark.parametrize(
    ("origin", "address"),
    [
        ("git@example.org:team/sosboost.git", "ssh://git@example.org/team/sosboost.git"),
        ("ssh://git@example.org:22/sosboost", "ssh://git@example.org:22/sosboost"),
        ("https://example.org/team/sosboost.git", "https://example.org/team/sosboost.git"),
    ],
)
def test_the_requirement_is_a_url_for_any_kind_of_address(origin, address, workspace):
    shell(f"git init && git remote add origin {origin}")
    shell("git -c user.name=a -c user.email=a@example.org commit --allow-empty -m a")
    commit = shell("git rev-parse HEAD").stdout
    assert shell(*blocks("research.md", "bash")).stdout == f"sosboost @ git+{address}@{commit}"


def test_the_example_config_is_valid(image, run):
    image("photos/trip/a.png")
    Path("c.toml").write_text(*blocks("cli.md", "toml"))
    assert (
        run("boost --config c.toml --dry-run").stdout == "photos/trip/a.png -> clean/trip/a.png\n"
    )
