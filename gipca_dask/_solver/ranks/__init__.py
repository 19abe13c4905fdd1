"""Choosing the ranks."""
