"""Building, differentiating and running ONNX graphs."""
