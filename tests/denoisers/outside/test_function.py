import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

import numpy as np
import pytest

from sosboost import denoisers
from sosboost.compute import threads
from sosboost.denoisers.contract import ImageContext
from sosboost.denoisers.outside import function
from sosboost.denoisers.outside.function import Callback, PythonFunction, plugin_names
from sosboost.errors import DenoiserError, UsageError

MODULE = """
import os, signal, sys, time
import numpy as np

print("hello from the import")
busy = False
constant = 3

def square(image, sigma):
    assert image.dtype == np.float32 and image.flags.c_contiguous and type(sigma) is float
    assert image.shape in [(13, 18), (13, 18, 3)]
    image *= image
    return image.astype(np.float64) + sigma

def dimensions(image, sigma): return image + image.ndim
def pid(image, sigma): return np.full_like(image, os.getpid() % 1000)
def as_bytes(image, sigma): return np.rint(image * 255).astype(np.uint8)
def nothing(image, sigma): pass
def cropped(image, sigma): return image[1:]
def nan(image, sigma): return image * np.nan
def complex_(image, sigma): return np.fft.fft2(image)
def raises(image, sigma): raise ValueError("two\\nlines")
def quits(image, sigma): sys.exit("no licence")
def vanishes(image, sigma): os._exit(0)

def moody(image, sigma):
    if sigma > 0.5:
        print("about to crash", file=sys.stderr)
        os.abort() if os.name == "nt" else os.kill(os.getpid(), signal.SIGSEGV)
    return image

def hangs(image, sigma):
    with open("pid", "w") as file:
        file.write(str(os.getpid()))
    time.sleep(60)

def talks(image, sigma):
    print("from Python")
    os.write(1, b"from C")
    assert sys.stdin.read() == ""
    return image

def unsafe(image, sigma):
    global busy
    assert not busy
    busy = True
    time.sleep(0.1)
    busy = False
    return image + sigma
"""


@pytest.fixture(autouse=True)
def module_in_current_folder(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(MODULE)
    monkeypatch.chdir(tmp_path)


def build(attribute, **params):
    return PythonFunction(ImageContext(), params, f"mine:{attribute}")


@pytest.mark.parametrize("scale", [1, 255])
def test_pixels_and_sigma_are_scaled_and_the_input_is_kept(gray, colour, scale):
    for planes in gray, colour:
        original = planes.copy()
        result = build("square", scale=scale)(planes, 25.0)
        np.testing.assert_allclose(result, original**2 * scale / 255 + 25, rtol=1e-5)
        np.testing.assert_array_equal(planes, original)
        assert result.dtype == np.float32 and result.flags.c_contiguous


def test_gray_hands_over_one_channel_at_a_time(colour):
    result = build("dimensions", gray="true", scale=255)(colour, 1.0)
    np.testing.assert_allclose(result, colour + 2)


def test_a_clipping_function_gets_pixels_in_range_and_may_return_bytes(gray):
    denoiser = build("as_bytes", clips=True)
    assert denoiser.clips
    np.testing.assert_allclose(denoiser(gray, 1.0), np.rint(gray.clip(0, 255)), atol=1e-3)


@pytest.mark.parametrize(
    ("attribute", "cause"),
    [
        ("nothing", "returned NoneType"),
        ("cropped", "shape (12, 18) for an image of shape (13, 18)"),
        ("nan", "NaN"),
        ("complex_", "complex64"),
        ("raises", "ValueError: two lines (mine.py, line"),
        ("quits", "no licence"),
        ("vanishes", "exited with code 0"),
    ],
)
def test_a_failure_is_one_line_with_its_cause(gray, attribute, cause):
    with pytest.raises(DenoiserError, match=re.escape(cause)) as caught:
        build(attribute)(gray, 1.0)
    assert "\n" not in str(caught.value)


def test_a_crash_fails_one_image_only(gray):
    with pytest.raises(DenoiserError, match=r"(signal 11|exited with code).*about to crash"):
        build("moody")(gray, 255.0)
    np.testing.assert_allclose(build("moody")(gray, 1.0), gray, rtol=1e-6)


def test_a_hang_is_stopped_at_the_limit(gray, ends):
    with pytest.raises(DenoiserError, match=r"timed out after 1 s"):
        build("hangs", timeout=1)(gray, 1.0)
    assert ends(int(Path("pid").read_text()))


def test_ctrl_c_stops_a_call(gray):
    denoiser, cancel = build("hangs"), Event()
    cancel.set()
    with threads.budget(None, cancel), pytest.raises(KeyboardInterrupt):
        denoiser(gray, 1.0)


def test_a_hung_worker_ends_with_its_parent(ends):
    program = """
import os, threading, time
from sosboost.denoisers.outside.remote import RemoteFunction
call = RemoteFunction("", "mine", "hangs", folders=(".",))
threading.Thread(target=call, args=(0, 0)).start()
while not (os.path.exists("pid") and os.path.getsize("pid")):
    time.sleep(0.05)
os._exit(0)
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=60)
    assert ends(int(Path("pid").read_text()))


def test_prints_go_to_stderr(gray, capfd):
    build("talks")(gray, 1.0)
    assert capfd.readouterr() == ("", "hello from the import\nfrom Python\nfrom C")


def test_the_worker_is_kept_between_images(gray, capfd):
    np.testing.assert_array_equal(build("pid")(gray, 1.0), build("pid")(gray, 1.0))
    assert capfd.readouterr().err == "hello from the import\n"


def test_the_function_need_not_be_thread_safe(gray):
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda sigma: build("unsafe")(gray, sigma), range(4)))
    for sigma, result in enumerate(results):
        np.testing.assert_allclose(result, gray + sigma, atol=1e-3)


def test_a_file_may_be_named_by_its_path(gray, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/other.py").write_text("def half(image, sigma): return image / 2")
    result = PythonFunction(ImageContext(), {}, "sub/other.py:half")(gray, 1.0)
    np.testing.assert_allclose(result, gray / 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("target", "params", "cause"),
    [
        ("mine", {}, "py:MODULE:FUNCTION"),
        ("absent:f", {}, "No module named 'absent'"),
        ("mine:absent", {}, "no attribute 'absent'"),
        ("mine:constant", {}, "not a function"),
        ("mine:square", {"scael": 1}, "scale, clips, gray, timeout"),
        ("mine:square", {"scale": 0}, "scale must be"),
    ],
)
def test_wrong_usage_is_found_at_construction(target, params, cause):
    with pytest.raises(UsageError, match=cause):
        PythonFunction(ImageContext(), params, target)


def test_a_callback_gets_an_unscaled_copy(colour):
    def spoil(image, sigma):
        np.testing.assert_array_equal(image, original.transpose(1, 2, 0))
        image += sigma
        return image

    original = colour.copy()
    np.testing.assert_array_equal(Callback(ImageContext(), {}, spoil)(colour, 3.0), original + 3)
    np.testing.assert_array_equal(colour, original)


def test_a_callback_failure_keeps_its_cause(gray):
    with pytest.raises(DenoiserError, match="ZeroDivisionError") as caught:
        Callback(ImageContext(), {}, lambda image, sigma: 1 / 0)(gray, 1.0)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    with pytest.raises(DenoiserError, match="returned NoneType"):
        Callback(ImageContext(), {}, lambda image, sigma: None)(gray, 1.0)


PLUGIN = """
from sosboost.denoisers.contract import Denoiser
print("chatter")

def squared(image, sigma): return image * image

class Offset(Denoiser):
    def __init__(self, context, params): self.by = params["by"]
    def __call__(self, planes, sigma): return planes + self.by
"""


@pytest.fixture
def installed_plugins(tmp_path, monkeypatch):
    info = tmp_path / "site/theirs-1.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[sosboost.denoisers]\nsquared = theirs:squared\noffset = theirs:Offset\nlost = absent:f\n"
    )
    (info.parent / "theirs.py").write_text(PLUGIN)
    monkeypatch.syspath_prepend(info.parent)
    function._plugins.cache_clear()
    yield
    function._plugins.cache_clear()


def test_plugins(installed_plugins, gray, capfd):
    assert {"lost", "offset", "squared"} <= set(plugin_names())
    squared = denoisers.create("squared", ImageContext(), {})
    np.testing.assert_allclose(squared(gray, 1.0), gray**2 / 255, rtol=1e-5)
    offset = denoisers.create("offset", ImageContext(), {"by": 2})
    np.testing.assert_array_equal(offset(gray, 1.0), gray + 2)
    assert capfd.readouterr().out == ""
    with pytest.raises(UsageError, match="plugin lost could not be loaded"):
        denoisers.create("lost", ImageContext(), {})
