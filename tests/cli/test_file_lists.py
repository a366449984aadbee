"""Inputs as build tools and cameras leave them: lists, rules for one file, sidecars and videos."""

import os
from pathlib import Path

import pytest

COPY = "denoise -d wavelet --sigma 0"


@pytest.mark.parametrize(
    "listing",
    [
        "in/é a.png\nin/sub/[b].png\n".encode(),
        "in/é a.png\0./in/sub/[b].png\0".encode(),
        '\r\n"in/é a.png" \r\nin/sub/[b].png'.encode("utf-8-sig"),
        "in/é a.png\r\nin/sub/[b].png\r\n".encode("utf-16"),
        "in\nin/é a.png\nin/notes.txt\nin/sub\nin/sub/[b].png\nin/é a.png\n".encode(),
    ],
    ids=["lines", "NULs", "Notepad", "PowerShell", "find"],
)
def test_listed_files_keep_their_folders(image, run, tree, listing):
    image("in/é a.png"), image("in/sub/[b].png"), image("in/sub/b.png")
    Path("in/notes.txt").touch(), Path("list").write_bytes(listing)
    run(f"{COPY} --files-from list -o out"), run(f"{COPY} --files-from - -o piped", stdin=listing)
    assert list(tree("out")) == list(tree("piped")) == ["in/sub/[b].png", "in/é a.png"]


def test_no_listed_name_leads_outside_the_output_folder(image, run, tree, workspace, monkeypatch):
    image("a.png"), image("b.png"), image("c.png"), Path("here/sub").mkdir(parents=True)
    monkeypatch.chdir("here")
    listing = f"../a.png\nsub/../../b.png\n{workspace / 'c.png'}"
    run(f"{COPY} --files-from - -o out", stdin=listing)
    assert set(tree("out")) == {"a.png", "b.png", "/".join([*workspace.parts[1:], "c.png"])}


def test_a_list_of_one_still_goes_to_a_folder_and_a_bad_list_is_refused(image, run, refused):
    Path("list").write_text(str(image("a.png")))
    run(f"{COPY} --files-from list -o out.d")
    assert Path("out.d/a.png").is_file()
    assert "is the list of files" in refused(f"{COPY} --files-from list -o out --table list")
    assert "both need standard input" in refused(f"{COPY} - --files-from - -o out")
    Path("list").write_text("a.png\ngone.png")
    assert "list: gone.png: no such file" in refused(f"{COPY} --files-from list -o out")
    Path("list").write_text("\n")
    assert "list names no image" in refused(f"{COPY} --files-from list -o out")


def test_a_current_output_gets_a_new_time_where_make_needs_one(folder, run):
    def aged():
        return "".join(p.stem for p in sorted(Path("out").iterdir()) if p.stat().st_mtime == 2e8)

    line = f"{COPY} --update --log run.jsonl"
    run(f"{line} in -o out")
    for name in "abcd":
        os.utime(f"out/{name}.png", (2e8, 2e8))
    for name in "bcd":
        os.utime(f"in/{name}.png", (1e8, 1e8))
    run(f"{line} in -o out")
    assert aged() == "bcd"
    run(f"{line} in/b.png -o out/b.png")
    assert aged() == "cd"


def test_an_output_made_from_another_input_is_not_replaced_silently(image, records):
    line = f"{COPY} -o out/ --update --log run.jsonl"
    records(f"{line} {image('a/x.png').as_posix()}")
    [second] = records(f"{line} {image('b/x.png', level=7).as_posix()}")
    assert second["warnings"] == ["its output out/x.png replaces the one made from a/x.png"]
    Path("b").rename("moved")
    assert records(f"{line} moved/x.png --preset fast")[0]["warnings"] == []


def test_sidecars_go_with_their_photos_and_videos_are_counted(image, run, tree):
    image("in/p.jpg"), image("in/q.jpg")
    for name in ("p.jpg.xmp", "q.xmp", "lone.xmp", "1.MOV", "2.mp4"):
        Path("in", name).write_text(name)
    line = f"{COPY} in -o out --format png"
    assert run(line).stderr.splitlines()[:2] == [
        "skipped 2 videos; only images are denoised",
        "skipped 1 other file (hidden, or not an image): in/lone.xmp",
    ]
    sidecars = {name: content for name, content in tree("out").items() if name.endswith("xmp")}
    assert sidecars == {"p.png.xmp": b"p.jpg.xmp", "q.xmp": b"q.xmp"}
    Path("out/q.xmp").write_text("five stars")
    assert "kept out/q.xmp, which differs from in/q.xmp" in run(line).stderr
    assert Path("out/q.xmp").read_text() == "five stars"


def test_a_repeated_option_points_to_compare(image, run):
    result = run(f"{COPY} {image('a.png')} --add-noise 15 --add-noise 50 -d nlm --json")
    assert result.stderr.splitlines()[0] == (
        "only the last --denoiser and --add-noise will run; `sosboost compare` runs them all"
    )
    assert '"denoiser": "nlm"' in result.stdout
