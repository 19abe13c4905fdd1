"""From components to conclusions: rotation, tests and errors."""
