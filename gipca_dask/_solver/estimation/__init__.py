"""Fitting at given ranks."""
