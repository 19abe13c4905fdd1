"""From components to conclusions: weights, rotation, tests and errors."""
