"""The sequence network. Training it needs torch; predicting with its ONNX graph does not."""
