"""The kernel cache, and kernels compiled for other CPUs, each in a process of its own."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest

import sosboost
from sosboost.compute.cpu import FEATURES
from sosboost.compute.jit import kernel, source_digest

SMALL_KERNEL = """
import logging, numpy as np
from sosboost.compute.matmul import pack, product
logging.basicConfig(level=logging.INFO)
print(product(np.full((1, 3), 2, "f4"), pack(np.ones((3, 1))))[0, 0])
"""
ALL_DENOISERS = """
import re, sys, numpy as np, sosboost
from sosboost.denoisers.bm3d import filtering, matching
from sosboost.compute import matmul
from sosboost.denoisers.ksvd import pursuit
from sosboost.denoisers.nlm import kernels
noisy = np.load("noisy.npy")
np.save("out.npy", [sosboost.denoise(noisy, 25, denoiser=name) for name in sys.argv[2:]])
bm3d = filtering._filter_groups, matching._match
for each in *bm3d, matmul.multiply, pursuit._code, kernels._filter:
    code = "".join(each.inspect_asm().values())
    assert re.search(sys.argv[1], code) and "zmm" not in code, each
"""


def python(script, *arguments, folder=None, **environment):
    command = [sys.executable, "-c", script, *arguments]
    done = subprocess.run(
        command, env=os.environ | environment, cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), "compiling" in done.stderr


def test_compiles_once_and_again_when_the_cache_is_damaged(tmp_path):
    def run():
        return python(SMALL_KERNEL, SOSBOOST_CACHE_DIR=str(tmp_path))

    assert [run(), run()] == [("6.0", True), ("6.0", False)]
    for path in tmp_path.glob("*/*"):
        path.write_bytes(path.read_bytes()[:40])
    assert [run(), run()] == [("6.0", True), ("6.0", False)]


def first_of(values):
    return values[0]


def test_an_entry_that_was_compiled_for_other_types_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("SOSBOOST_CACHE_DIR", str(tmp_path))

    def run():
        fresh = kernel(first_of)
        values = [fresh(np.full(1, 3, dtype)) for dtype in ("f8", "i2")]
        return values, len(fresh.stats.cache_hits)

    assert run() == ([3, 3], 0)
    one, other = tmp_path.glob("*/*.nbc")
    contents = one.read_bytes(), other.read_bytes()
    one.write_bytes(contents[1])
    other.write_bytes(contents[0])
    assert [run(), run()] == [([3, 3], 0), ([3, 3], 2)]


def test_runs_with_no_writable_cache():
    below_a_file = f"{__file__}/cache"
    assert python(SMALL_KERNEL, SOSBOOST_CACHE_DIR=below_a_file) == ("6.0", True)


def test_still_caches_if_numba_drops_a_private_class(tmp_path):
    script = f"""
import numba.core.caching
del numba.core.caching._CacheLocator
{SMALL_KERNEL}
from sosboost.compute.matmul import multiply
print(len(multiply.stats.cache_hits))
"""
    outputs = [python(script, SOSBOOST_CACHE_DIR=str(tmp_path))[0].split() for _ in range(2)]
    assert outputs == [["6.0", "0"], ["6.0", "1"]]
    assert list(tmp_path.rglob("*.nbi"))


def test_an_edited_helper_changes_the_cache_key_and_a_reinstall_does_not(tmp_path):
    digests = []
    for name, helper in (("a", "@inline 1"), ("b", "@inline 1"), ("c", "@inline 2")):
        (tmp_path / name).mkdir()
        (tmp_path / name / "kernel.py").write_text("@kernel")
        (tmp_path / name / "helper.py").write_text(helper)
        digests.append(source_digest(tmp_path / name))
    assert digests[0] == digests[1] != digests[2]


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 instructions")
@pytest.mark.parametrize(
    ("cpu", "features", "packed"),
    [("generic", "", "ps\t%xmm"), ("haswell", "+avx2,+fma", "ps\t%ymm")],
)
def test_kernels_are_right_and_vectorised_on_other_cpus(
    cpu, features, packed, tmp_path, camera, with_noise, decibels
):
    if features and not np._core._multiarray_umath.__cpu_features__["AVX2"]:
        pytest.skip("this CPU has no AVX2")
    names, noisy = ["bm3d", "nlm", "ksvd", "epll"], with_noise(camera[:64, :64], 25)
    np.save(tmp_path / "noisy.npy", noisy)
    target = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    python(
        ALL_DENOISERS, packed, *names, folder=tmp_path, SOSBOOST_CACHE_DIR=str(tmp_path), **target
    )
    for name, result in zip(names, np.load(tmp_path / "out.npy"), strict=True):
        here = sosboost.denoise(noisy, 25, denoiser=name)
        if "fma" in features and "fma" in FEATURES:
            np.testing.assert_array_equal(result, here)
        else:  # Rounding differs, and K-SVD's training magnifies that.
            assert decibels(here, result) > (38 if name == "ksvd" else 60)
