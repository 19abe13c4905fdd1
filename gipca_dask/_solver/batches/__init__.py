"""Freeing each source's own scores of their batches, which may differ in their make-up."""
