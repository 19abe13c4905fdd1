"""Maximising a likelihood at given ranks."""
