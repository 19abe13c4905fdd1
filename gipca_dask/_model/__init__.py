"""A fitted model, its stored layout, and what is computed from it."""
