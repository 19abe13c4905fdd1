"""Predicting a source from the others."""
