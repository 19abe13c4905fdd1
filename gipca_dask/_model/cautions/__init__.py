"""The warnings about a model's input, its fit and its new samples."""
