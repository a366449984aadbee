"""A codec's crash fails one file, and its threads follow -j."""

import os
import time
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from sosboost.compute.threads import budget, current_jobs
from sosboost.errors import ImageError
from sosboost.io import files, isolation
from sosboost.io.isolation import isolated


def test_a_crash_fails_one_file_and_the_batch_goes_on(cli, photo, monkeypatch):
    Path("in").mkdir()
    for name in ("a", "crash", "z"):
        Path(f"in/{name}.jp2").write_bytes(imagecodecs.jpeg2k_encode(photo))

    def crashing(function, source, *rest, size):
        crashes = getattr(source, "stem", "") == "crash"
        return isolated(os.abort) if crashes else isolated(function, source, *rest, size=size)

    monkeypatch.setattr(files, "isolated", crashing)
    errors = cli("denoise in -o out --sigma 0 -j 1", code=1).stderr
    assert "crash.jp2: the codec crashed" in errors
    assert sorted(path.name for path in Path("out").glob("*.jp2")) == ["a.jp2", "z.jp2"]


def test_a_hung_codec_fails_after_a_time_that_follows_the_size(monkeypatch):
    hung = isolated(os.getpid)
    monkeypatch.setattr(isolation, "_LEAST_SECONDS", 0.25)
    assert isolated(time.sleep, 0.4, size=3_000_000) is None
    with pytest.raises(ImageError, match=r"the codec hung: its process timed out after 0\.25 s"):
        isolated(time.sleep, 600)
    monkeypatch.undo()
    assert isolated(os.getpid) != hung


def test_the_time_for_a_codec_counts_the_pixels_of_a_small_file(monkeypatch):
    data, sizes = imagecodecs.jpeg2k_encode(np.zeros((300, 200, 3), "u1")), []
    monkeypatch.setattr(files, "isolated", lambda f, *rest, size: sizes.append(size) or f(*rest))
    files.read(data)
    assert sizes == [len(data), len(data) + 300 * 200 * 3]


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
