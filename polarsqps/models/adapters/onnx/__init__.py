"""The adapter for ONNX Runtime, and the readers of ONNX graphs."""
