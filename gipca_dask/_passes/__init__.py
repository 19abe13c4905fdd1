"""Passes over the data: tiles, map, tree reduction and checkpoints."""
