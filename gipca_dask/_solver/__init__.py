"""The algorithm, on plain arrays and passes."""
