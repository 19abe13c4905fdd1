"""Predictions, imputations and intervals, made lazily."""
