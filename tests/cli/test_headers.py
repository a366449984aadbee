"""What a header refuses is refused at once, and a dry run foretells it."""

import hashlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from sosboost.engine.tasks import denoising

COPY = "denoise -d wavelet --sigma 0"


@pytest.fixture
def mixed(image):
    image("in/small.png", width=8, height=8), image("in/large.png"), image("in/wide.bmp", width=40)
    image("in/deep.tif", dtype=np.uint16, width=8, height=8)
    image("in/deeper.png", dtype=np.uint16)
    Path("in/text.png").write_text("hello")
    np.save("in/stack.npy", np.zeros((9, 8, 8), np.uint8))
    tifffile.imwrite("in/pages.tif", np.zeros((5, 8, 8), np.uint8), photometric="minisblack")
    frames = [Image.new("L", (8, 8), level) for level in (0, 99)]
    frames[0].save("in/film.gif", save_all=True, append_images=frames[1:])


@pytest.mark.parametrize(
    ("flags", "passed"),
    [
        ("", "deep deeper film large pages small stack wide"),
        ("--max-pixels 500", "deep film pages small"),
        ("--max-pixels 200 --format png", "deep film small"),
        ("--format jpeg", "large small wide"),
        ("--format jpeg --dtype uint8", "deep deeper large small wide"),
        ("--dtype float32", "deep pages stack"),
    ],
)
def test_a_dry_run_refuses_what_the_run_refuses(mixed, records, flags, passed):
    line = f"{COPY} in -o out {flags}"
    foretold = records(f"{line} --dry-run", code=1)
    assert not Path("out").exists()
    assert [r["error"] for r in foretold] == [r["error"] for r in records(line, code=1)]
    assert " ".join(Path(r["input"]).stem for r in foretold if not r["error"]) == passed


def test_a_dry_run_marks_the_file_with_the_reason(mixed, run):
    result = run(f"{COPY} in/deep.tif -o a.jpg --dry-run", code=1)
    assert result.stdout.startswith("in/deep.tif -> a.jpg (refused: JPEG cannot hold its 16-bit")
    assert "would refuse 1 of 1 image" in result.stderr
    misfit = run(f"{COPY} in/small.png --reference in/large.png --dry-run", code=1)
    assert "is 24x24 gray, but the input is 8x8 gray" in misfit.stdout


def test_a_dry_run_counts_the_frames_of_a_sequence(image, records):
    for at in range(3):
        image(f"in/{at}.png")
    line = "denoise in -o out --sequence --sigma 0 --max-pixels 600"
    foretold, real = records(f"{line} --dry-run", code=1), records(line, code=1)
    assert [r["error"] for r in foretold] == [r["error"] for r in real]


@pytest.mark.parametrize(
    ("name", "mode", "flags", "size"),
    [("a.bmp", "L", "", 1), ("a.png", "RGBA", "", 4), ("a.tif", "RGB", "--dtype uint16", 6)],
)
def test_a_dry_run_sizes_the_output(workspace, records, name, mode, flags, size):
    Image.new(mode, (10, 10)).save(name)
    assert records(f"{COPY} {name} -o out/ {flags} --dry-run")[0]["output_bytes"] == 100 * size


@pytest.fixture
def hashed(monkeypatch):
    names, file_digest = set(), hashlib.file_digest

    def spy(file, digest):
        names.add(Path(file.name).as_posix())
        return file_digest(file, digest)

    monkeypatch.setattr(hashlib, "file_digest", spy)
    return names


def test_a_refused_file_is_not_hashed(mixed, run, hashed):
    line = f"{COPY} in -o out --max-pixels 500 --format jpeg --update --log run.jsonl"
    run(line, code=1)
    assert hashed == {"in/small.png", "out/small.jpg"}
    hashed.clear(), Path("in/small.png").write_text("no longer an image")
    run(line, code=1)
    assert hashed == {"out/small.jpg"}


def test_an_input_that_changes_while_it_is_read_outdates_its_output(image, records, monkeypatch):
    line, begin = f"{COPY} {image('a.png')} -o out/ --update --log run.jsonl", denoising.Image.begin
    with monkeypatch.context() as patch:
        patch.setattr(denoising.Image, "begin", lambda one: (begin(one), image("a.png", width=9)))
        records(line)
    assert [records(line)[0]["status"] for _ in range(2)] == ["ok", "skipped"]
