"""Measurements of quality, speed and memory. Run each as `python -m benchmarks.NAME`."""

import sosboost  # noqa: F401 - it turns off the telemetry of onnxruntime before that loads
