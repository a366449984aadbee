"""A codec's crash fails one file, and its threads follow -j."""

import os
from pathlib import Path

import imagecodecs
import pytest
from PIL import Image

from sosboost.compute.threads import budget, current_jobs
from sosboost.io import files
from sosboost.io.isolation import isolated


def test_a_crash_fails_one_file_and_the_batch_goes_on(cli, photo, monkeypatch):
    Path("in").mkdir()
    for name in ("a", "crash", "z"):
        Path(f"in/{name}.jp2").write_bytes(imagecodecs.jpeg2k_encode(photo))

    def crashing(function, source, *rest):
        crashes = getattr(source, "stem", "") == "crash"
        return isolated(os.abort) if crashes else isolated(function, source, *rest)

    monkeypatch.setattr(files, "isolated", crashing)
    errors = cli("denoise in -o out --sigma 0 -j 1", code=1).stderr
    assert "crash.jp2: the codec crashed" in errors
    assert sorted(path.name for path in Path("out").glob("*.jp2")) == ["a.jp2", "z.jp2"]


def test_a_process_is_used_again_under_the_same_budget():
    with budget(1):
        assert isolated(os.getpid) == isolated(os.getpid) != os.getpid()
        assert (isolated(current_jobs), isolated(os.getenv, "OMP_NUM_THREADS")) == (1, "1")
        assert isolated(print, "what a codec prints") is None
        with pytest.raises(ValueError, match="invalid literal"):
            isolated(int, "x")


@pytest.mark.parametrize(
    ("suffix", "setting", "expected"),
    [("jxl", "pyjpegxl.get_num_threads()", 1), ("heic", "pillow_heif.options.DECODE_THREADS", 0)],
)
def test_codecs_are_given_the_budget(suffix, setting, expected, cli, photo):
    library = pytest.importorskip(setting.split(".")[0]).__name__
    Image.fromarray(photo).resize((128, 128)).save("a.png")
    cli(f"denoise a.png -o one.{suffix} --sigma 0 -j 1")
    cli(f"denoise a.png -o two.{suffix} --sigma 0 -j 2")
    cli(f"denoise one.{suffix} -o b.png --sigma 0 -j 1")
    with budget(1):
        asked = setting.replace(library, f"__import__('{library}')")
        assert isolated(eval, asked) == expected
    assert Path(f"one.{suffix}").read_bytes() == Path(f"two.{suffix}").read_bytes()
