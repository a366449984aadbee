"""Denoisers that wrap other code: functions, programs, ONNX models and packages."""
