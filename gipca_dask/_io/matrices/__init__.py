"""Matrices that are read tile by tile, wherever they lie."""
