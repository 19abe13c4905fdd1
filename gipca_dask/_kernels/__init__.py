"""Families and tile kernels. Arrays only: no Dask, no labels, no files."""
