"""No library is left to report on the user."""

import os
import subprocess
import sys

import pytest

SWITCH = "ORT_DISABLE_TELEMETRY"
WATCH = f"""
import os, sys

class Watcher:
    def find_spec(self, name, *_):
        if name == "onnxruntime":
            print(os.environ.get("{SWITCH}"))
            os._exit(0)

sys.stdout.reconfigure(line_buffering=True)
sys.meta_path.insert(0, Watcher())
"""


@pytest.mark.parametrize(("given", "seen"), [({}, "1"), ({SWITCH: "0"}, "0")])
@pytest.mark.parametrize(
    "use",
    [
        "import sosboost.denoisers.outside.onnx",
        "import numpy, sosboost; sosboost.boost(numpy.random.rand(32, 32), 0.3)",
    ],
)
def test_telemetry_is_off_when_onnxruntime_loads_unless_the_user_has_chosen(use, given, seen):
    others = {name: value for name, value in os.environ.items() if name != SWITCH}
    done = subprocess.run(
        [sys.executable, "-c", WATCH + use], env=others | given, capture_output=True, text=True
    )
    assert done.stdout.split() == [seen], done.stderr
