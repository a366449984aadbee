"""Everything that fits a number which ships: the simulators, and the networks' training."""

import sosboost  # noqa: F401 - it turns off the telemetry of onnxruntime before that loads
