"""What we write: source stores, models and results."""
